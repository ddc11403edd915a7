"""The layers that turn a constrained problem into one that a method can solve within bounds."""

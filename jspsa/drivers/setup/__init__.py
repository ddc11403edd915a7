"""Reads a driver's arguments: the start, the feasible set, and how to call the objective."""

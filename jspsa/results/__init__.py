"""What a user gets back, and how it is printed and saved."""

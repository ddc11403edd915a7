"""Turns a user's Python function into a program, unless that would change what it does."""

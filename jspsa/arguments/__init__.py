"""Reads a call: checks its arguments, plans its run and chooses its loop."""

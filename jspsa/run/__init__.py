"""Runs a method: its plan, its steps, the compiled loop, the host loop and the stop rules."""

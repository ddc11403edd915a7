"""Spreads replications over chunks, threads, devices and processes."""

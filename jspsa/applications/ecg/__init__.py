"""Heartbeats from ECG records. The public names are in ``jspsa.applications``."""

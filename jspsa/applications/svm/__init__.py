"""The sparse support vector machine. Its public names are in ``jspsa.applications``."""

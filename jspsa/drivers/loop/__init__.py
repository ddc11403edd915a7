"""Steps through one run, compiled or on the host, until a stop rule ends it."""

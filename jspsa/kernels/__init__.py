"""A method as pure functions of one replication. The drivers and transforms build on these."""

"""What every other part builds on: checks, keys, structs, settings and the flat vector."""

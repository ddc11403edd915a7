"""Everything that runs a method: compiled or on the host, once or replicated."""

"""Each module's ``trials(draw)`` lists one suite. A draw has instances and seeds of its own."""

"""Counter-based random numbers, and the table of their streams."""

"""Runs the clocks of one tile in order of time. `advance` is the entry."""

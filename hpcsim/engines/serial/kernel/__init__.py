"""Runs a lattice by blind tries or by true rates, whichever costs less. Start at `advance`."""

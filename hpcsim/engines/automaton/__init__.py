"""Synchronous automata on a lattice."""

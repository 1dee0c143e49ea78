"""Maps: finding them in a run file, reading them, and checking them against the lattice."""

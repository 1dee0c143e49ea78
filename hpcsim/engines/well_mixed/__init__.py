"""State models and automata without space, advanced on their totals."""

"""The tree of a rate, and all that walks it: parsing, values, bounds, source and sympy."""

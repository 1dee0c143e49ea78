"""Mean field, Poisson transform, equilibria and invasion."""

"""The `pde` and `poisson-pde` approaches."""

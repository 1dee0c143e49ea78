"""The `ode` and `poisson-ode` approaches."""

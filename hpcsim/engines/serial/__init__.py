"""The `serial` method: one sequence of random numbers drives a whole run, on one core."""

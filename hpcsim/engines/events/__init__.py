"""The engine of continuous-time particle and state models: overlap, then verify."""

"""Estimators on arrays: survival, scaling and spatial pattern."""

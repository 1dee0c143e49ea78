"""Estimators on plain arrays: survival, scaling and spatial pattern. They read no files."""

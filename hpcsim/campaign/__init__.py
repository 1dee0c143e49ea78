"""Takes every run of a run file from its engine to the store."""

"""Run files and expressions: parse, merge, validate."""

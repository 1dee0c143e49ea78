"""From numba to cached machine code. Nothing here knows a model or an engine."""

"""The continuous-time kernel: a clock on every site, run in time order over one tile.

`advance` is the entry. `layout` names its arguments, and imports no numba.
"""

"""Exact, reproducible simulation of spatial population models."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each public name and its module. They load on first use, so that a run starts quickly.
_EXPORTS = {
    "Simulation": "hpcsim.simulation",
    "compare": "hpcsim.analyses.compare",
    "equilibria": "hpcsim.theory.equilibria",
    "load": "hpcsim.store.read",
    "persistence": "hpcsim.analyses.persistence",
    "run": "hpcsim.api",
    "transform": "hpcsim.theory.transform",
    "scaling": "hpcsim.analyses.scaling",
    "spatial": "hpcsim.analyses.spatial",
    "threshold": "hpcsim.analyses.threshold",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'hpcsim' has no attribute {name!r}")
    return getattr(import_module(_EXPORTS[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

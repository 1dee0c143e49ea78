"""What a map holds, so that its owner can see whether it was read as meant."""

from collections import Counter

import numpy as np

from hpcsim.spec.maps.cells import blocks
from hpcsim.spec.maps.map_set import is_habitat
from hpcsim.spec.run import Map
from hpcsim.types import MapSummary

_MOST_CLASSES, _MOST_LISTED = 256, 20


def summarise(source: Map, habitat: Map | None) -> MapSummary:
    """`habitat` is what it gives, if that is its use."""
    cells, known, low, high = source.values, 0, np.inf, -np.inf
    counts: Counter[float] | None = Counter()
    for rows in blocks(cells.shape):
        part = cells[rows][~np.isnan(cells[rows])].astype(float)
        known += part.size
        low, high = part.min(initial=low), part.max(initial=high)
        if counts is not None:
            counts.update(dict(zip(*np.unique(part, return_counts=True), strict=True)))
            if len(counts) > _MOST_CLASSES or not all(map(float.is_integer, counts)):
                counts = None
    if habitat:
        parts = (habitat.values[rows] for rows in blocks(habitat.values.shape))
        known = sum(int(is_habitat(part).sum()) for part in parts)
    return {
        "name": source.name,
        "shape": cells.shape,
        "range": (float(low), float(high)),
        "classes": {f"{one:.0f}": int(counts[one]) for one in sorted(counts)} if counts else {},
        "habitat": habitat is not None,
        "usable_share": known / cells.size,
        "place": str(source.place or ""),
    }


def in_words(summary: MapSummary) -> str:
    size = np.prod(summary["shape"])
    held = "values from {:g} to {:g}".format(*summary["range"])
    if len(summary["classes"]) > _MOST_LISTED:
        held = f"{len(summary['classes'])} whole {held}"
    elif summary["classes"]:
        shares = (f"{one} ({_percent(count / size)})" for one, count in summary["classes"].items())
        held = f"classes {', '.join(shares)}"
    return (
        f"{summary['name']}: {' x '.join(map(str, summary['shape']))}, with {held}. "
        f"{_percent(summary['usable_share'])} {'is usable' if summary['habitat'] else 'has data'}."
        + f" It has {summary['place']}."
        * bool(summary["place"])
    )


def _percent(share: float) -> str:
    return f"{min(100 * share, 99.9) if share < 1 else 100:.3g}%"

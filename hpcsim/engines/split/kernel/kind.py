"""The events of this model's kind. Both modules offer these names."""

from hpcsim.compiler import generated

if generated.PARTICLES:
    from hpcsim.engines.split.kernel import particles as _kind
else:
    from hpcsim.engines.split.kernel import states as _kind  # type: ignore[no-redef]

KEEPS_RATES, PLANES = _kind.KEEPS_RATES, _kind.PLANES
cells, prepare, clock_rate = _kind.cells, _kind.prepare, _kind.clock_rate
fire, describe = _kind.fire, _kind.describe

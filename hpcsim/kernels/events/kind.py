"""The events of this model's kind. Both modules offer these names."""

from hpcsim.kernels import model

if model.PARTICLES:
    from hpcsim.kernels.events import particles as _kind
else:
    from hpcsim.kernels.events import states as _kind  # type: ignore[no-redef]

KEEPS_RATES, PLANES = _kind.KEEPS_RATES, _kind.PLANES
cells, prepare, clock_rate = _kind.cells, _kind.prepare, _kind.clock_rate
fire, describe = _kind.fire, _kind.describe

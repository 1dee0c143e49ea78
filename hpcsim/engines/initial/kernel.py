"""Draws an independent value for each site of a box, keyed by the site's global index."""

import numpy as np

from hpcsim.compiler.decorators import entry, inline
from hpcsim.compiler.intrinsics import view
from hpcsim.engines.initial.layout import Draw, Fill
from hpcsim.random.philox import philox, stream, uniform


@inline
def _value(job: Fill, key: int, site: int) -> float:
    if job.top == 0.0 and job.choices == 0:
        return job.least
    chance = uniform(philox(key, site, 0)[0])
    low, high = 0, job.choices
    while low < high:
        middle = (low + high) >> 1
        passed = chance >= job.cumulative[middle]
        low, high = (middle + 1 if passed else low), (high if passed else middle)
    return job.least + low + int(job.top * chance)


@entry
def fill(draw: Draw, job: Fill) -> int:
    key = stream(draw.seed, draw.replicate, job.purpose, job.part)
    box = job.box
    for i in range(box[0]):
        for j in range(box[3]):
            row = job.first_place + i * box[1] + j * box[4]
            first = job.first_site + i * box[2] + j * box[5]
            for k in range(box[6]):
                value = _value(job, key, first + k)
                if job.width == 1:
                    job.out[row + k] = int(value)
                elif job.width == 2:
                    view(job.out, np.uint16)[row + k] = int(value)
                elif job.width == 4:
                    view(job.out, np.int32)[row + k] = int(value)
                else:
                    view(job.out, np.float64)[row + k] = value
    return 0

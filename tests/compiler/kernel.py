"""A kernel whose generated part can change in each way that a model changes one."""

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import entry, inline, outline
from hpcsim.compiler.intrinsics import offset, scratch
from tests.random.layout import Job

STEP = generated.STEP
TABLE = np.arange(3) * STEP


def adding(amount):
    @inline
    def add(value):
        return value + amount

    return add


add = adding(generated.AMOUNT)


@outline
def doubled(value):
    return 2 * generated.rate(value)


@entry
def values(job: Job):
    job.out[0], job.out[1], job.out[2] = STEP, TABLE[2], add(0)
    job.out[3], job.out[4] = generated.LATE, doubled(job.count)
    return 0


@entry
def reach(job: Job):
    """Touches the place `words[1]`, in the way that `words[0]` names. Each array has 3 places."""
    way, place, own = job.words[0], job.words[1], scratch(np.int64, 3)
    if way == 0:
        job.out[place] = 1
    elif way == 1:
        return offset(job.out, 5)[place - 5]
    else:
        own[place] = 1
    return 0

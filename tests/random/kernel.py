"""Lets the tests call the generator."""

from hpcsim.compiler.decorators import entry
from hpcsim.compiler.intrinsics import to_bits
from hpcsim.random.batch import fill_words
from hpcsim.random.philox import exponential, philox, uniform
from tests.random.layout import Job


@entry
def block(job: Job):
    job.out[0], job.out[1] = philox(job.words[0], job.words[1], job.words[2])
    return 0


@entry
def batch(job: Job):
    fill_words(job.words[0], job.words[1], job.out, job.count)
    return 0


@entry
def waits(job: Job):
    for index in range(job.count):
        job.out[2 * index] = to_bits(uniform(job.words[index]))
        job.out[2 * index + 1] = to_bits(exponential(job.words[index]))
    return 0

import numpy as np
import pytest

from hpcsim.stats.estimate import Undetermined
from hpcsim.stats.patches import find_patches
from hpcsim.stats.size_laws import fit_laws, fit_tail
from tests.stats.synthetic import SIZE_LAWS, drawn_sizes, percolation_threshold


def flood_fill(held, periodic):
    """Each patch's size, and whether it spans. Sites are followed without wrapping."""
    left, found = set(map(tuple, np.argwhere(held))), []
    steps = [way * one for one in np.eye(held.ndim, dtype=int) for way in (-1, 1)]
    steps = [step for step in steps if np.abs(step) @ held.shape > 1]
    while left:
        seen = {(first := left.pop()): first}
        edge, winds = [first], False
        while edge:
            for place in np.add(edge.pop(), steps or np.zeros((0, held.ndim), int)):
                site = tuple(place % held.shape if periodic else place)
                winds |= seen.get(site, tuple(place)) != tuple(place)
                if site in left:
                    left.remove(site)
                    edge.append(seen.setdefault(site, tuple(place)))
        reach = np.ptp(list(seen), axis=0) + 1
        found.append((len(seen), winds if periodic else any((reach == held.shape) & (reach > 1))))
    return sorted(found)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [(1,), (2,), (9,), (1, 7), (2, 2), (3, 8), (9, 9), (4, 3, 5)])
def test_patches_are_those_of_a_flood_fill(shape, periodic):
    random = np.random.default_rng(1)
    for cover in np.linspace(0, 1, 40):
        held = random.random(shape) < cover
        assert sorted(zip(*find_patches(held, periodic), strict=True)) == flood_fill(held, periodic)


def test_site_percolation_has_its_threshold():
    covers, fields = [0.58, 0.59, 0.6, 0.61], np.random.default_rng(1).random((400, 128, 128))
    spans = [np.mean([find_patches(one < p, True)[1].any() for one in fields]) for p in covers]
    threshold, se = percolation_threshold(covers, spans, len(fields))
    assert abs(threshold - 0.5927) < 3 * se < 0.004


@pytest.mark.parametrize("law", SIZE_LAWS)
def test_the_true_law_is_named(law):
    sizes = drawn_sizes(np.random.default_rng(1), law, 5000)
    assert fit_tail(*sizes, 10**5).standing() == [law]


def test_no_law_is_named_for_sizes_that_follow_none_or_for_few():
    humped = np.unique(np.random.default_rng(1).poisson([5, 60], (3000, 2)) + 1, return_counts=True)
    assert fit_laws(*np.array(humped, float), 1, 10**5).standing() == []
    with pytest.raises(Undetermined, match="needs 50 patches"):
        fit_tail(np.arange(1.0, 11), np.full(10, 4.0), 10**5)

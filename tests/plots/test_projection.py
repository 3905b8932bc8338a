"""The pair of variables that shows most structure."""

import numpy as np
import pytest

from fpexplorer.plots.projection import most_structured_pair

FIRST = (0, 1)
COUNT = 2048


def gaussian(dimension, seed=0, count=COUNT):
    return np.random.default_rng(seed).normal(size=(count, dimension))


def test_a_ring_is_found_among_many_variables_in_any_units():
    cloud = gaussian(40)
    cloud[:, [17, 31]] /= np.hypot(*cloud[:, [17, 31]].T)[:, None]
    assert most_structured_pair(5 + cloud * np.geomspace(1e-6, 1e6, 40), FIRST) == (17, 31)


def test_a_bend_counts_for_more_than_a_tilt():
    x, y, z = gaussian(3).T
    assert most_structured_pair(np.c_[x, x + 0.01 * y**3, x**2 + 0.5 * z], FIRST) in ((0, 2), (1, 2))
    assert most_structured_pair(np.c_[x, y, x + z], FIRST) == (0, 2)


def test_a_rough_sampler_needs_a_greater_lead():
    x, y, z = gaussian(3).T
    assert most_structured_pair(np.c_[x, y, x + z], FIRST, rough=True) == FIRST
    assert most_structured_pair(np.c_[x, y, x**2 + z / 5], FIRST, rough=True) == (0, 2)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [256, COUNT])
def test_like_pairs_leave_the_shown_one_alone(seed, count):
    blob = gaussian(30, seed, count)
    wells = np.sign(blob) + 0.3 * gaussian(30, seed + 100, count)
    assert most_structured_pair(blob, (3, 2)) == (3, 2)
    assert most_structured_pair(wells, FIRST) == FIRST


def test_a_constant_a_copy_and_lost_samples_are_no_structure():
    x, y = gaussian(2).T
    cloud = np.c_[np.ones(COUNT), x, 2 * x, np.sign(y)]
    cloud[::3] = np.nan
    assert most_structured_pair(cloud, FIRST) in ((1, 3), (2, 3))
    assert most_structured_pair(cloud[:0], FIRST) == FIRST
    assert most_structured_pair(np.ones((COUNT, 3)), FIRST) == FIRST

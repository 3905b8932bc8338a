"""Distances from counted values, against those from sorted ones."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fpexplorer.solver.tuned.quantiles import Quantiles

SHAPES = {
    "a bell": lambda z: z,
    "heavy tails": lambda z: np.sinh(5 * z),
    "two thin peaks": lambda z: np.sign(z) + 1e-4 * z,
    "an atom": lambda z: z.clip(0.7),
    "decades beside a wall": lambda z: np.exp(-8 * z * z),
}


@settings(max_examples=40)
@given(st.sampled_from(list(SHAPES)), st.floats(0, 0.5), st.floats(-20, 20), st.integers(0, 99))
def test_the_distance_is_kolmogorov_and_smirnovs_for_any_shape_and_unit(shape, shift, decades, seed):
    normals = np.random.default_rng(seed).standard_normal((2, 20_000))
    first, second = (np.float32(10**decades * SHAPES[shape](z)) for z in (normals[0], normals[1] + shift))
    found = Quantiles(torch.from_numpy(first)[None]).distance(torch.from_numpy(second)[None])
    assert found == pytest.approx(stats.ks_2samp(first, second, method="asymp").statistic, abs=0.005)


def test_the_worst_row_counts():
    values = torch.randn(3, 20_000, generator=torch.Generator().manual_seed(0))
    moved = values + torch.tensor([[0], [0.2], [0.1]])
    assert Quantiles(values).distance(moved) == pytest.approx(2 * stats.norm.cdf(0.1) - 1, abs=0.005)

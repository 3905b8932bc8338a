"""The chain's time step, against the matrix exponential."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from fpexplorer.passages.chain import Chain

CELLS = 12


def chain_between_exits(drift):
    return Chain.of_cells(np.ones(CELLS), np.full(CELLS, drift), np.ones(CELLS)).part(slice(1, -1))


@given(st.floats(-2, 2))
def test_a_step_is_of_the_fifth_order(drift):
    chain = chain_between_exits(drift)
    identity = np.eye(CELLS - 1)
    generator = -linalg.inv(np.stack([chain.masses_of(chain.visits(row)) for row in identity], 1))
    start = identity[CELLS // 2]
    coarse, fine = (
        np.abs(chain.step(start, 0.0, dt)[0] - linalg.expm(generator * dt) @ start).sum() for dt in (0.04, 0.02)
    )
    assert fine < coarse / 45  # the error of one step falls with the sixth power


@given(st.floats(-50, 50), st.floats(-3, 14))
def test_what_a_step_of_any_length_loses_has_left_through_the_exits(drift, decades):
    chain = chain_between_exits(drift)
    masses, visits, _ = chain.step(np.ones(CELLS - 1), 0.0, 10**decades)
    assert masses.sum() + chain.outflow(visits).sum() == pytest.approx(CELLS - 1, rel=1e-9)

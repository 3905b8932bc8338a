"""Whatever becomes of the survivors, the passages can be asked for."""

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from tests.laws import ks


def test_when_all_have_left_only_the_later_survivors_are_refused(tmp_path):
    fp.solve(fp.Problem("dx = -1/x dt + 0.01 dW; x(0) = 2; 0 < t < 9; x > 1 absorbing"), budget=1).save(tmp_path / "a")
    solution = fp.load(tmp_path / "a")
    assert solution.sample(1000, t=0.5, seed=0).mean() == pytest.approx(3**0.5, abs=0.005)
    assert solution.survival([1.4, 1.6, 9]) == pytest.approx([1, 0, 0], abs=0.001)
    with pytest.raises(fp.ProblemError, match=r"too few paths survive beyond t = 1\.[56]"):
        solution.sample(10)


def test_survivors_that_never_settle_are_refused_only_when_they_are_asked_for():
    solution = fp.solve(fp.Problem("dx = dt + dW; x(0) = 1; x > 0 absorbing"), budget=1)
    assert solution.survival(30) == pytest.approx(-np.expm1(-2), abs=0.005)
    with pytest.raises(fp.ProblemError, match="never settle"):
        solution.density([1])


def test_survivors_that_cannot_be_followed_to_t_end_leave_the_passages():
    text = "dx = (x - x^3 + 0.1 cos(t)) dt + 0.3 dW; x(0) = -1; x < 0 absorbing; 0 < t < 1e5"
    solution = fp.solve(fp.Problem(text), budget=1)
    assert "time steps" in solution.trained.remarks[0]
    with pytest.raises(fp.ProblemError, match="could not be followed so far"):
        solution.sample(3)
    assert solution.survival(1e5) < 1e-6 < solution.survival(1e3)


def test_paths_that_all_leave_within_the_first_step_leave_their_passages():
    solution = fp.solve(fp.Problem("dx = dt + dW; x(0) = 0; x < 1 absorbing; 0 < t < 1e9"))
    assert "first time step" in solution.trained.remarks[0]
    assert solution.expect_exit("t")[0] == pytest.approx(1, abs=1e-4)


def test_diffusion_between_two_kinds_of_wall_settles():
    walls = {"x": {"low": 0, "high": 1, "boundary": ["reflecting", "absorbing"]}}
    solution = fp.solve(fp.Problem("dx = dW", initial={"mean": 0}, domain=walls))
    assert ks(solution.even_sample(2**14), lambda x: np.sin(np.pi * x / 2)) < 0.005


@pytest.mark.parametrize("bounds", ["", "; x > -9"], ids=["linear", "walled"])
def test_a_drift_that_is_undefined_at_the_first_instant_alone(bounds):
    solution = fp.solve(fp.Problem("dx = sin(t)/t dt + dW; x(0) = 0; 0 < t < 1" + bounds))
    assert ks(solution.even_sample(2**14), stats.norm(0.946083, 1)) < 0.005
    assert solution.check().verdict == "accurate"


@pytest.mark.slow
def test_a_wall_that_leaps_cuts_the_survivors_off_in_the_solution_and_in_its_reference():
    wall = {"x": {"high": "where(t < 1, 9, 0)", "boundary": "absorbing"}}
    solution = fp.solve(fp.Problem("dx = dW", t_end=1.3, initial={"mean": 0}, domain=wall))
    x = np.linspace(-9, 0, 9001)
    heights = stats.norm.pdf(x, 0, 1.3**0.5) * (1 - 2 * stats.norm.cdf(x / (1.3 * 0.3) ** 0.5))
    for answer in (solution, solution.reference()):
        assert answer.sample(100_000, seed=0).mean() == pytest.approx(heights @ x / heights.sum(), abs=0.015)
        assert answer.survival(1.3) == pytest.approx(np.trapezoid(heights, x), abs=0.006)

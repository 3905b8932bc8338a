"""Evolutions that are fitted to paths, on laws that are thin, bent or quick, and known exactly."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fpexplorer as fp
from fpexplorer.solver.tuned import groups
from tests.laws import TURN, boltzmann, ks, line


@settings(max_examples=20)
@given(st.integers(2, 4), st.sampled_from([2, 16, 64]), st.integers(0, 99))
def test_groups_share_out_every_point_once_and_are_narrower_than_the_cloud(dimension, count, seed):
    random = torch.Generator().manual_seed(seed)
    u = torch.randn(dimension, 4096, generator=random).double() * 1e-5 + 1e3
    order, _ = groups.grouped(u, count, random)
    assert sorted(order.flatten().tolist()) == list(range(4096))
    assert u[:, order].var(-1).mean() < 0.92 * u.var(1).mean()


@settings(max_examples=10)
@given(st.floats(1, 2), st.integers(0, 99))
def test_groups_on_a_line_follow_a_long_tail_with_no_bump(index, seed):
    y = torch.from_numpy(stats.t(index).ppf((np.arange(49_152) + 0.5) / 49_152))[None]
    mixture = groups.as_mixture(y, 128, torch.Generator().manual_seed(seed))
    means, widths = (part.flatten().numpy() for part in (mixture.means, mixture.widths))
    x = stats.t(index).isf(np.geomspace(0.02, 0.002, 12))[:, None]
    heights = stats.norm.pdf(x, means, widths) @ mixture.shares[0].numpy()
    assert (np.diff(heights) < 0).all()
    assert stats.norm.sf(x, means, widths) @ mixture.shares[0].numpy() == pytest.approx(
        stats.t(index).sf(x[:, 0]), rel=0.25
    )


@pytest.fixture(scope="module")
def bent():
    """x hardly moves, so y stays close to t x²."""
    return fp.solve(
        fp.Problem("dx = 0.01 dW; dy = x^2 dt", t_end=1, initial={"mean": [1, 0], "std": [0.5, 0]}), budget=1
    )


def test_a_thin_cloud_that_bends_is_right_at_times_of_every_size(bent):
    for t in (0.003, 0.13, 0.71):
        x, y = bent.even_sample(2**14, t).T
        assert ks(x, stats.norm(1, 0.5)) < 0.015
        assert np.quantile(np.abs(y / t - x * x), 0.8) < 0.03


def test_a_riding_mixture_has_an_exact_density_and_is_saved_whole(bent, tmp_path):
    assert bent.trained.sampler.pieces
    axis = np.linspace(-2, 4, 6000)
    masses = bent.marginal("x", axis, t=0.3) * (axis[1] - axis[0])
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    assert masses @ axis**2 == pytest.approx(np.square(bent.even_sample(2**15, 0.3)[:, 0]).mean(), abs=0.003)
    bent.save(tmp_path / "bent.fpx")
    assert np.array_equal(fp.load(tmp_path / "bent.fpx").sample(99, 0.3, seed=1), bent.sample(99, 0.3, seed=1))


def test_the_integral_of_a_price_has_its_width_from_the_first_moment():
    solution = fp.solve(fp.Problem("dS = 0.5 S dW; dA = S dt", t_end=1, initial={"mean": [2, 0]}), budget=1)
    for t in (0.001, 0.004):
        assert ks(solution.even_sample(2**14, t)[:, 1], stats.norm(2 * t, (t**3 / 3) ** 0.5)) < 0.02


def test_on_a_line_groups_hold_ranks_and_so_never_blur():
    """Groups of paths would mix within a tenth of a unit of time, and the pieces would have to be that short."""
    solution = fp.solve(line("-x", t_end=4, initial={"low": 2, "high": 4}, domain={"x": {"low": -9}}), budget=1)
    assert len(solution.trained.sampler.pieces) < 20
    width = (-np.expm1(-2 * 2.9) / 2) ** 0.5
    assert ks(solution.even_sample(2**14, 2.9), stats.norm(3 * np.exp(-2.9), width)) < 0.015


@pytest.mark.slow
def test_a_cloud_that_circles_is_right_between_all_its_knots():
    """Each variable is narrow for a moment in every lap, when a small error of the polynomial is a large one."""
    text = "dx = (10/(1 + roll(x, 1)^4) - x) dt + 0.13 dW"
    solution = fp.solve(fp.Problem(text, dimension=3, t_end=14, initial={"mean": [1, 2, 5]}))
    random = np.random.default_rng(0)
    x = np.repeat([[1.0], [2], [5]], 40_000, 1)
    dt = 0.01

    def drift(x):
        return 10 / (1 + np.roll(x, 1, 0) ** 4) - x

    for step in range(1, 1401):
        kicked = x + 0.13 * dt**0.5 * random.standard_normal(x.shape)
        x = kicked + (drift(x) + drift(kicked + drift(x) * dt)) * dt / 2
        if step % 13 == 0:
            samples = solution.even_sample(2**14, step * dt).T
            assert max(stats.ks_2samp(*pair, method="asymp").statistic for pair in zip(x, samples, strict=True)) < 0.02


@pytest.mark.slow
def test_a_narrow_peak_goes_round_and_round_a_circle():
    solution = fp.solve(line(3, 0.03, t_end=40, initial={"low": 1, "high": 1.0001}, domain={"x": TURN}), budget=1)
    for t in (7.77, 40):
        behind = (solution.even_sample(2**14, t) - 1 - 3 * t + np.pi) % (2 * np.pi) - np.pi
        assert ks(behind, stats.norm(0, 0.03 * t**0.5)) < 0.02


@pytest.mark.slow
def test_a_law_that_stands_still_while_its_paths_move_takes_few_pieces():
    solution = fp.solve(line("-x^3", t_end=100, initial={"low": -1, "high": 1}), budget=1)
    assert len(solution.trained.sampler.pieces) < 80
    assert ks(solution.even_sample(2**14, 61.8), boltzmann(lambda x: -(x**4) / 2, -4, 4)) < 0.02


@pytest.mark.slow
def test_a_larger_budget_gives_a_smaller_error():
    problem = line("tanh(x)", t_end=3, initial={"low": 0.5, "high": 0.500001})

    def error(budget):
        solution = fp.solve(problem, budget=budget)
        laws = {
            t: boltzmann(lambda x, t=t: np.log(np.cosh(x)) - (x - 0.5) ** 2 / (2 * t), -20, 20) for t in (0.3, 1, 3)
        }
        return np.mean([ks(solution.even_sample(2**16, t), law) for t, law in laws.items()])

    assert error(16) < error(1) / 2


@pytest.mark.slow
def test_a_relaxation_oscillator_released_from_a_point_is_accurate():
    problem = fp.Problem("dx = v dt; dv = (2(1 - x^2) v - x) dt + 0.3 dW", t_end=10, initial={"mean": [2, 0]})
    assert fp.solve(problem).check().verdict == "accurate"


@pytest.mark.slow
def test_two_narrow_peaks_that_part_late_have_no_third_beside_them():
    swept = fp.Problem("dx = ((0.2 t - 1) x - x^3) dt + 0.01 dW; x(0) = 0; 0 < t < 15")
    assert fp.solve(swept).check().verdict == "accurate"

"""Paths that die out on a wall, or die away towards one, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import fpexplorer as fp
from fpexplorer.paths import timeline
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.stepping import Stepper
from fpexplorer.reference.scheme import SplitStepper
from tests.laws import ks

TIMES = np.linspace(0.1, 4, 14)


def test_a_branching_population_has_its_atom_and_its_mean_at_every_time():
    solution = fp.solve(fp.Problem("dx = 0.3 x dt + sqrt(x) dW; x(0) = 1; 0 < t < 4"))
    for t in TIMES:
        x = solution.even_sample(2**16, t)[:, 0]
        assert (x == 0).mean() == pytest.approx(np.exp(0.6 / np.expm1(-0.3 * t)), abs=0.008)
        assert x.mean() == pytest.approx(np.exp(0.3 * t), rel=0.02)
    assert solution.check().verdict == "accurate"


def test_an_allele_is_lost_or_fixed_with_no_false_peak_between():
    unit = {"x": {"low": 0, "high": 1}}
    solution = fp.solve(fp.Problem("dx = sqrt(x (1 - x)) dW; x(0) = 0.3; 0 < t < 4", domain=unit))
    for t in TIMES:
        x = solution.even_sample(2**16, t)[:, 0]
        assert [x.mean(), (x * (1 - x)).mean()] == pytest.approx([0.3, 0.21 * np.exp(-t)], abs=0.005)
    assert solution.check().verdict == "accurate"


def test_a_store_that_the_drift_empties_has_an_atom_on_its_wall():
    """The inflow y is constant on each path, so x = max(1 + y t, 0)."""
    start = {"mean": [1, -0.5], "std": [0, 1]}
    solution = fp.solve(fp.Problem("dx = y dt; dy = 1e-4 dW", domain={"x": {"low": 0}}, initial=start, t_end=3))
    assert not solution.trained.remarks
    for t in (0.7, 1.9, 3):
        x = solution.even_sample(2**15, t)[:, 0]
        assert (x < 1e-4).mean() == pytest.approx(stats.norm.cdf(0.5 - 1 / t), abs=0.01)


@pytest.mark.slow
def test_two_populations_die_out_each_by_itself():
    solution = fp.solve(fp.Problem("dx = sqrt(x) dW1; dy = sqrt(y) dW2; x(0) = 1; y(0) = 0.5; 0 < t < 2"))
    for t in (0.4, 1.1, 2):
        x = solution.even_sample(2**16, t)
        assert (x == 0).all(1).mean() == pytest.approx(np.exp(-3 / t), abs=0.01)
        assert x.mean(0) == pytest.approx([1, 0.5], rel=0.04)


def test_no_sample_passes_the_upper_of_two_peaks_that_lie_decades_apart():
    solution = fp.solve(fp.Problem("dx = x (x/0.3 - 1) (1 - x) dt + 0.15 x dW; x(0) = 0.32; 0 < t < 30"))
    assert max(solution.even_sample(2**16, t).max() for t in np.linspace(5, 30, 20)) < 2
    early, late = (np.log(np.quantile(solution.even_sample(2**16, t), 0.15)) for t in (15, 30))
    assert (early - late) / 15 == pytest.approx(1 + 0.15**2 / 2, rel=0.007)


SABR = "dF = a F^0.7 dW1; da = 0.6 a (0.8 dW2 - 0.6 dW1); F(0) = 1; a(0) = 0.4; 0 < t < 3"
VOLATILITY = stats.lognorm(0.6 * 3**0.5, scale=0.4 * np.exp(-0.54))


@pytest.mark.parametrize("scheme", [Stepper, SplitStepper])
def test_a_variable_keeps_its_law_when_another_that_shares_its_noise_dies_out(scheme):
    equation = fp.Problem(SABR).equation
    random = torch.Generator().manual_seed(0)
    ensemble = Ensemble(equation, first_cloud(equation, 1, 40_000, random), random, scheme=scheme)
    *_, last = timeline.evolve(ensemble, timeline.Schedule(np.linspace(0, 3, 101), np.zeros(100, bool)))
    assert ks(last.x[0, 1].numpy(), VOLATILITY) < 0.009


@pytest.mark.slow
def test_a_grid_keeps_that_law_too():
    reference = fp.solve(fp.Problem(SABR), steps=0).reference()
    assert ks(reference.sample(200_000, seed=0)[:, 1], VOLATILITY) < 0.008


def test_a_price_whose_noise_vanishes_more_slowly_than_a_root_stays_at_zero():
    solution = fp.solve(fp.Problem("dS = 0.6 S^0.4 dW; S(0) = 1; 0 < t < 5"))
    ruined = special.gammaincc(1 / 1.2, 1 / (2 * 0.6**4 * 5))
    for answer in (solution, solution.reference()):
        assert (answer.sample(100_000, seed=0) < 1e-4).mean() == pytest.approx(ruined, abs=0.012)


@pytest.mark.slow
def test_a_variance_that_keeps_touching_zero_has_its_mean_and_no_false_tail():
    heston = "dS = sqrt(v) S dW1; dv = 1.5 (0.04 - v) dt + 0.6 sqrt(v) (0.8 dW2 - 0.6 dW1)"
    v = fp.solve(fp.Problem(heston, t_end=2, initial={"mean": [1, 0.04]})).even_sample(2**17)[:, 1]
    assert v.mean() == pytest.approx(0.04, rel=0.025)
    assert np.quantile(v, 0.999) == pytest.approx(stats.gamma(1 / 3, scale=0.12).ppf(0.999), rel=0.12)


def test_a_population_near_its_threshold_has_all_the_mass_of_its_pole():
    solution = fp.solve(fp.Problem("dx = (0.3 x - x^2) dt + 0.7 x dW", domain={"x": {"low": 0}}))
    assert ks(solution.even_sample(2**15), stats.gamma(0.6 / 0.49 - 1, scale=0.245)) < 0.01

"""Passages in one variable, from the backward equation, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from fpexplorer.passages.best import BestPassages
from fpexplorer.passages.simulated import Passages
from fpexplorer.results.absorption import at_stops
from tests.exits import (
    CIRCLE,
    POINT,
    SHOT_INTERVAL,
    SHOT_NOISE,
    STRIP,
    TO_ONE,
    absorbing,
    covers,
    mean_time,
    needs_no_path,
    untrained,
)

DEEP = mean_time(lambda x: (x * x - 1) ** 2, 0.04, -1, 0.8)  # over 50 kT
MUTATION = "dx = 0.01 x (1 - x) dt + sqrt(x (1 - x)/2000) dW"


@pytest.mark.parametrize(
    ("equations", "start", "keys", "formula", "truth"),
    [
        ("dx = dt + dW", 0, STRIP, "exp(-t)", np.cosh(1) / np.cosh(3**0.5)),
        ("dx = dt + dW", 0, TO_ONE | {"t_end": 4}, "t < 1", stats.invgauss.cdf(1, 1)),
        ("dx = dt + dW", 0, TO_ONE | {"t_end": 1e9}, "t^2", 2),
        ("dx = dW", 0, TO_ONE | {"t_end": 1e12}, "t", (8e12 / np.pi) ** 0.5),
        ("dx = -4x(x^2 - 1) dt + 0.2 dW", -1, {"domain": absorbing(high=0.8)}, "t", DEEP),
        (MUTATION, 0.0005, {"domain": absorbing(low=0, high=1)}, "x > 0.5", np.expm1(-0.02) / np.expm1(-40)),
        ("dx = 0.1 dt + sqrt(x) dW", 0.2, TO_ONE, "t", 8),
        ("dx = sqrt(x) dW", 0.2, TO_ONE, "x > 0.5", 0.2),
        ("dx = x dW", 0.2, TO_ONE, "t (x > 0.5)", 0.4 * np.log(5)),
        ("dx = -dt + dW", 0, TO_ONE, "x > 0", np.exp(-2)),
        ("dx = dW", 0.5, {"stop": "x^2 > 1"}, "x", 0.5),
        ("dx = 1e-9 dW", 0, {"domain": absorbing(low=-1e-7, high=1e-7)}, "t", 1e4),
        ("dx = dW", 0, {"t_end": 3, "domain": absorbing(high="1 - t/2")}, "1 + x", 1),
        ("dx = 2 cos(5t) dt + dW", 0, STRIP | {"t_end": 3}, "1 + x - 0.4 sin(5t)", 1),
        ("dx = dW", None, {"initial": {"low": 0, "high": 1}, "domain": absorbing(low=0, high=1)}, "t", 1 / 6),
        ("dx = (1.5 - x/10) dt + sqrt(0.15) dW", None, {"domain": absorbing(high=15, reset=0)}, "t", 34.887),
        ("dx = dt + 0.05 dW", 0, TO_ONE, "t < 1.05", stats.invgauss.cdf(1.05, 0.05**2, scale=400)),
        ("dx = x dt + 0.01 dW", 0.005, STRIP, "x > 0", stats.norm.cdf(0.5**0.5)),
        ("dx = dW", 0, {"t_end": 3, "stop": "x > 1 - t/2"}, "x > 1 - t/2", stats.invgauss.cdf(3, 2)),
        ("dx = dW", 0, {"t_end": 3, "stop": "abs(x) > 1 - t/2"}, "1 + x^2 - t", 1),
        ("dx = dW", 0.5, {"t_end": 2, "stop": "x^2 > 1 + t", "domain": absorbing(low=0)}, "x", 0.5),
    ],
)
def test_one_variable_needs_no_path(equations, start, keys, formula, truth):
    problem = fp.Problem(equations, **keys | ({} if start is None else {"initial": {"mean": start}}))
    law = BestPassages(problem.equation, 0).law
    assert not law.simulated
    assert covers(law.mean(at_stops(problem, formula)), truth, 0.002 * truth)


def inverse_gaussian(t, noise):
    return stats.invgauss.cdf(t, noise**2, scale=noise**-2)


@pytest.mark.parametrize(
    ("equations", "start", "keys", "truths"),
    [
        ("dx = dt + 0.01 dW", 0, TO_ONE, {"t < 1.01": inverse_gaussian(1.01, 0.01), "(t - 1)^2": 1e-4}),
        ("dx = dt + 1e-5 dW", 0, TO_ONE, {"t < 1.00001": stats.norm.cdf(1), "(t - 1)^2": 1e-10}),
        ("dx = x dt + 0.002 x dW", 0.1, TO_ONE, {"(t - log(10))^2": 4e-6 * np.log(10)}),
        ("dx = dt + 0.003 dW", 0, TO_ONE | {"t_end": 1}, {"x >= 1": inverse_gaussian(1, 0.003)}),
        ("dx = 0.003 dW", 0, {"t_end": 2, "stop": "x > 1 - t"}, {"t < 1.003": inverse_gaussian(1.003, 0.003)}),
    ],
)
def test_weak_noise_needs_no_path(equations, start, keys, truths):
    needs_no_path(equations, start, keys, truths)


@pytest.mark.parametrize(
    ("start", "keys", "truths"),
    [
        (3, {"stop": "abs(x) < 0.5"}, {"t": 2.5 * (2 * np.pi - 3.5), "x < 0": 2.5 / (2 * np.pi - 1)}),
        (0, {"stop": "x > 2"}, {"t": 2 * np.pi, "x > 3": 2 / (2 + np.pi)}),
        (0, {"stop": "cos(x) < 0 and t > 1", "t_end": 2}, {"exp(t/2) cos(x)": 1}),
    ],
    ids=["across the seam", "an edge on the seam", "a late region"],
)
def test_a_phase_on_a_circle_needs_no_path(start, keys, truths):
    needs_no_path("dx = dW", start, CIRCLE | keys, truths)


def hit_in_the_second_unit_of_time(gap):
    """The chance that Brownian motion from 0 is ever where `gap` is 0 or less, between the times 1 and 2."""
    x = np.linspace(-9, 9, 100_001)
    return np.trapezoid(stats.norm.pdf(x) * 2 * stats.norm.sf(gap(x).clip(0)), x)


@pytest.mark.parametrize(
    ("stop", "truths"),
    [
        ("x > 1 and t > 1", {"x > 1": hit_in_the_second_unit_of_time(lambda x: 1 - x), "1 + x^2 - t": 1}),
        ("abs(x) < 0.2 and t > 1", {"t < 2": hit_in_the_second_unit_of_time(lambda x: abs(x) - 0.2)}),
        ("x > 1 or t > 1", {"x > 1": 2 * stats.norm.sf(1), "1 + x": 1}),
        ("x > 2 - t and 1 < t < 1.5", {"t < 1.00001 and x > 1.5": stats.norm.sf(1.5), "1 + x": 1}),
    ],
    ids=["a late wall", "a region that splits the line", "a deadline", "a moving wall for a while"],
)
def test_a_stop_condition_that_switches_needs_no_path(stop, truths):
    needs_no_path("dx = dW", 0, {"t_end": 2, "stop": stop}, truths)


def test_a_deadline_is_met_on_time_by_both_methods_and_is_no_part_of_the_density():
    solution = untrained("dx = dW", 0, t_end=2, stop="x > 1 or t > 1")
    times = np.array([0.5, 0.999, 1.001])
    assert solution.passage_density(times) == pytest.approx(stats.levy.pdf(times) * (times < 1), rel=0.01)
    simulated = Passages(solution.problem.equation, 0, roughness=2).law
    assert simulated.absorbed_by(times)[:, 0] == pytest.approx(np.where(times < 1, stats.levy.cdf(times), 1), abs=0.01)


MARTINGALES = {"1 + x": 1, "1 + x^2 - t": 1}


@pytest.mark.parametrize(
    ("keys", "truths"),
    [
        (TO_ONE | {"t_end": 2, "stop": "x > 2 - t"}, MARTINGALES | {"t < 1": 2 * stats.norm.sf(1)}),
        ({"t_end": 2, "stop": "abs(x - 1) < t - 0.5"}, MARTINGALES),
        ({"t_end": 2, "stop": "abs(x - 1) < t"}, {"t < 2": stats.invgauss.cdf(2, 1)}),
        ({"t_end": 2, "stop": "abs(x - 1) < 0.5 - t/2"}, MARTINGALES),
        (CIRCLE | {"t_end": 4, "stop": "cos(x - 3t) < -0.9"}, {"exp(t/2) cos(x)": 1}),
        ({"stop": "(x - 0.5)^2 < 1e-12 or x < -1"}, {"t": 0.5}),
    ],
    ids=["past a wall", "from nothing", "from nothing at once", "to nothing", "round a circle", "a thin one"],
)
def test_an_odd_stop_region_needs_no_path(keys, truths):
    needs_no_path("dx = dW", 0, keys, truths)


def within_a_moment(low, high, duration):
    """The chance that Brownian motion from 0 is ever between two places, during a short time from t = 1 on."""
    x = np.linspace(-9, 9, 400_001)
    gaps = np.maximum(low - x, x - high).clip(0)
    return np.trapezoid(stats.norm.pdf(x) * 2 * stats.norm.sf(gaps / duration**0.5), x)


BLINK = "(abs(t - 1.002) < 0.002)"


@pytest.mark.parametrize(
    ("keys", "truths"),
    [
        ({"domain": absorbing(high=f"9 - 9 {BLINK}")}, MARTINGALES | {"t < 2": within_a_moment(0, 9, 0.004)}),
        ({"domain": absorbing(high="9 - 9 exp(-((t - 1.002)/0.002)^100)")}, {"t < 2": within_a_moment(0, 9, 0.00384)}),
        ({"stop": "x > 9 - 9 exp(-((t - 1.002)/0.002)^100)"}, {"t < 2": within_a_moment(0, 9, 0.00384)}),
        ({"stop": "x^2 + ((t - 1.002)/0.002)^2 < 0.01"}, MARTINGALES),
        ({"stop": "x t > 1"}, MARTINGALES),
        ({"stop": "x^2 t > 1"}, MARTINGALES),
        ({"stop": "x (1.5 - t) > 1"}, MARTINGALES),
    ],
    ids=[
        "a wall's leap",
        "a wall's pulse",
        "a region's pulse",
        "a fleeting region",
        "from infinity",
        "from both sides",
        "to infinity",
    ],
)
def test_an_exit_that_moves_in_no_time_needs_no_path(keys, truths):
    needs_no_path("dx = dW", 0, keys | {"t_end": 2}, truths)


@pytest.mark.parametrize(
    "keys", [{"stop": "x > 1 and sin(75 t) > 0"}, {"domain": absorbing(high="1.2 + 0.2 sign(sin(75 t))")}]
)
def test_an_exit_that_switches_dozens_of_times_needs_no_path(keys):
    needs_no_path("dx = dW", 0, keys | {"t_end": 2}, MARTINGALES)


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = dt + dW", {"stop": "x > 1 and sin(3 t) > 0"}),
        ("dx = dt + dW", {"domain": absorbing(high="1 + 0.5 sin(3 t) exp(-t)")}),
        ("dx = (1 + 3 (t > 0.5) (t < 0.7)) dt + dW", TO_ONE),
    ],
)
def test_a_needlessly_late_t_end_changes_nothing(equations, keys):
    early = BestPassages(fp.Problem(equations, initial=POINT, t_end=24, **keys).equation, 0).law
    needs_no_path(equations, 0, keys | {"t_end": 1e6}, {"t": early.mean_time})


def test_a_region_that_comes_and_goes_between_two_scans_takes_its_paths():
    fleeting = untrained("dx = dW", 0, t_end=2, stop="x^2 + ((t - 1.00012)/0.0001)^2 < 0.01")
    assert within_a_moment(-0.1, 0.1, 1e-12) < 1 - fleeting.survival(2) < within_a_moment(-0.1, 0.1, 2e-5)


def test_an_exit_that_leaps_at_the_very_end_takes_the_paths_where_they_are_by_both_methods():
    problem = fp.Problem("dx = dW", initial=POINT, t_end=2, domain=absorbing(high="9 - 8 floor(t/2)"))
    for law in BestPassages(problem.equation, 0).law, Passages(problem.equation, 0, roughness=2).law:
        assert law.absorbed[-1].sum() == pytest.approx(stats.norm.sf(0.5**0.5), abs=0.008)
        assert covers(law.mean(at_stops(problem, "x^2")), 2, 0.04)


def test_a_start_that_a_stop_region_divides_needs_no_end_and_no_path():
    problem = fp.Problem("dx = dW", initial={"density": "1"}, stop="abs(x) < 1", domain=absorbing(low=-2, high=3))
    law = BestPassages(problem.equation, 0).law
    assert not law.simulated
    assert covers(law.mean(at_stops(problem, "t")), 0.5, 0.001)


def test_with_no_noise_all_paths_leave_a_wall_and_arrive_together():
    assert untrained("dx = (2 - x) dt", 0, **TO_ONE).expect_exit("t").value == pytest.approx(np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("equations", "start", "returning"),
    [("dx = dL; L ~ Stable(1)", 0, False), ("dx = dL; L ~ Stable(0.5)", 0, True), ("dx = 0.5/x dt + dW", 2, True)],
    ids=["Cauchy", "a wilder flight", "the radius in a plane"],
)
def test_paths_that_wander_have_no_finite_mean_wait_and_a_doubt_if_the_lost_would_return(equations, start, returning):
    problem = fp.Problem(equations, initial={"mean": start}, domain=absorbing(**{"low" if start else "high": 1}))
    law = BestPassages(problem.equation, 0).law
    assert not law.simulated
    assert law.mean(at_stops(problem, "t"))[0] == np.inf
    assert ("would return" in law.doubt) == returning


@pytest.mark.parametrize(
    ("equations", "bounds", "truth"),
    [
        ("dx = dW", {"low": 0, "high": 1}, np.pi**2 / 2),
        ("dx = -4x(x^2 - 1) dt + 0.2 dW", {"high": 0.8}, 1 / DEEP),
        ("dx = (1.5 - x/10) dt + sqrt(0.15) dW", {"high": 15, "reset": 0}, 1 / 34.887),
        (SHOT_NOISE, {"high": 1, "reset": 0}, 1 / SHOT_INTERVAL),
        ("dx = dW - x dN; N ~ Poisson(50)", {"high": 4}, 50 / np.expm1(40)),
    ],
)
def test_a_rate_in_one_variable_needs_no_path(equations, bounds, truth):
    rate = BestPassages(fp.Problem(equations, domain=absorbing(**bounds)).equation, 0).rate
    assert covers((rate.total, rate.error), truth, 0.001 * truth)


@pytest.mark.parametrize(
    ("keys", "truth"), [({"stop": "abs(x - 5) > 1"}, np.pi**2 / 8), (CIRCLE | {"stop": "cos(x) > 0.5"}, 9 / 32)]
)
def test_a_rate_under_a_stop_condition_needs_no_start_and_no_path(keys, truth):
    rate = BestPassages(fp.Problem("dx = dW", **keys).equation, 0).rate
    assert covers((rate.total, rate.error), truth, 0.0001)


def test_the_rate_is_that_of_a_safer_well_which_next_to_no_path_finds():
    well = fp.Problem("dx = -4x(x^2 - 1) dt + 0.2 dW", initial={"mean": 1}, domain=absorbing(high=1.1))
    rate = BestPassages(well.equation, 0).rate.total
    assert rate * mean_time(lambda x: (x * x - 1) ** 2, 0.04, -1, 1.1) == pytest.approx(1, rel=0.002)

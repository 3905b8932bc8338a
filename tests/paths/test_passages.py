"""Survival, passages and rates against closed forms."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import fpexplorer as fp
from fpexplorer.paths import passages
from fpexplorer.paths.backward import Backward, BestPassages
from fpexplorer.paths.chain import Unsuited
from fpexplorer.paths.passage_law import PassageLaw, passage_distances
from fpexplorer.paths.passages import Passages
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.survivors import Survivors, opened
from fpexplorer.reference.scheme import SplitStepper
from fpexplorer.results.absorption import at_stops
from tests.laws import line

POINT = {"mean": 0, "std": 0}


def absorbing(**keys):
    return {"x": {"boundary": "absorbing", **keys}}


@pytest.fixture(scope="module")
def closing():
    return fp.solve(line(0, t_end=3, initial=POINT, domain=absorbing(high="1 - t/2")), steps=0)


def test_survival_under_a_bound_that_closes_in(closing):
    times = np.linspace(0.1, 3, 12).reshape(3, 4)
    assert closing.survival(times) == pytest.approx(stats.invgauss.sf(times, 2), abs=0.006)
    assert closing.survival(0) == 1


def test_a_passage_that_outlasts_t_end_has_no_exit(closing):
    table = closing.passages(50_000, seed=1)
    assert table.equals(closing.passages(50_000, seed=1))
    assert (table.exit.isna() == np.isinf(table.time)).all()
    assert (table.exit == "x high").mean() == pytest.approx(stats.invgauss.cdf(3, 2), abs=0.008)
    assert table.time[table.time < np.inf].is_unique


def test_the_reference_has_the_same_members(closing):
    assert closing.reference().survival(1) == pytest.approx(stats.invgauss.sf(1, 2), abs=0.001)


def test_exits_and_the_mean_time_of_a_decision():
    law = Passages(line(1, initial=POINT, domain=absorbing(low=-1, high=1)).equation, 0).law
    times, exits = law.draw(400_000, np.random.default_rng(0))
    assert exits.mean() == pytest.approx(1 / (1 + np.exp(-2)), abs=0.004)
    assert times.mean() == pytest.approx(np.tanh(1), abs=0.008)


def test_the_mean_time_out_of_a_ball():
    ball = fp.Problem(dimension=3, drift="0*x", noise=1, initial=POINT, stop="sum(x^2) > 1")
    times, _ = Passages(ball.equation, 0).law.draw(200_000, np.random.default_rng(0))
    assert times.mean() == pytest.approx(1 / 3, abs=0.005)


def test_a_path_with_no_noise_arrives_on_time():
    law = Passages(line("1 + x", 0, t_end=2, initial=POINT, domain=absorbing(high=1)).equation, 0).law
    assert law.draw(100, np.random.default_rng(0))[0] == pytest.approx(np.log(2), abs=0.002)


def mean_time(potential, variance, start, end):
    x = np.linspace(-2, end, 100_001)
    below = integrate.cumulative_trapezoid(np.exp(-2 * potential(x) / variance), x, initial=0)
    return 2 / variance * np.trapezoid((np.exp(2 * potential(x) / variance) * below)[x >= start], x[x >= start])


@pytest.mark.slow
def test_an_escape_that_takes_ten_thousand_relaxation_times():
    well = line("-4x(x^2 - 1)", "sqrt(0.2)", initial={"mean": -1}, domain=absorbing(high=0.8))
    times, _ = Passages(well.equation, 0).law.draw(200_000, np.random.default_rng(0))
    assert times.mean() == pytest.approx(mean_time(lambda x: (x * x - 1) ** 2, 0.2, -1, 0.8), rel=0.06)


@pytest.mark.slow
def test_a_neuron_fires_at_one_over_its_mean_interval():
    found = Passages(line("0.8 - x", 0.3, domain=absorbing(high=1, reset=0)).equation, 0)
    interval = mean_time(lambda x: (x - 0.8) ** 2 / 2, 0.09, 0, 1)
    assert abs(found.rate.total - 1 / interval) < 3 * found.rate.error < 0.03 / interval
    assert found.law.draw(200_000, np.random.default_rng(0))[0].mean() == pytest.approx(interval, rel=0.015)


@pytest.mark.slow
def test_an_oscillator_does_not_swing_past_a_wall_unseen():
    """At a high wall, nearly every upcrossing is a first one, and Rice's formula counts those."""
    spring = fp.Problem("dx = v dt \n dv = (-x - v) dt + sqrt(2) dW", domain=absorbing(high=3.5))
    assert Passages(spring.equation, 0).rate.total == pytest.approx(np.exp(-(3.5**2) / 2) / (2 * np.pi), rel=0.15)


@pytest.mark.slow
def test_a_wall_that_is_never_reached_is_said_to_be(monkeypatch):
    monkeypatch.setattr(passages, "RATE_SECONDS", 0.2)
    never = fp.Problem("dx = -x dt + dW \n dy = -y dt", initial=POINT, domain={"y": absorbing(high=1)["x"]})
    law = Passages(never.equation, 0).law
    assert "no simulated path was absorbed" in law.doubt
    assert np.isinf(law.draw(10, np.random.default_rng(0))[0]).all()


TWO_WELLS = "dx = -24x(x^2 - 1) dt + sqrt(2) dW1"  # the barrier is 6 kT, and a wall at 1.3 only 2.9 kT up
NEAR_THE_WALL = {"initial": {"mean": 1}, "domain": absorbing(high=1.3)}


@pytest.mark.slow
def test_the_few_paths_that_find_a_safer_well_set_the_rate_and_half_of_the_mean_time():
    found = Passages(fp.Problem(TWO_WELLS, **NEAR_THE_WALL).equation, 0)
    from_afar = mean_time(lambda x: 6 * (x * x - 1) ** 2, 2, -1, 1.3)
    assert found.rate.total == pytest.approx(1 / from_afar, rel=0.08)
    times, _ = found.law.draw(400_000, np.random.default_rng(0))
    assert times.mean() == pytest.approx(mean_time(lambda x: 6 * (x * x - 1) ** 2, 2, 1, 1.3), rel=0.12)


def settled_survivors(problem, steps):
    random = torch.Generator().manual_seed(0)
    start = first_cloud(problem.equation, 1, 512, random)
    ensemble = Survivors(problem.equation, opened(problem.equation, start, random), random)
    ensemble.settle(steps)
    return ensemble.x[0]


@pytest.mark.parametrize(
    ("equations", "changes", "well"),
    [
        (f"{TWO_WELLS}; dy = -8y dt + dW2; dz = -8z dt + dW3", {}, -1),
        (TWO_WELLS, {"stop": "x^2 < 0.0004"}, 1),
        (TWO_WELLS, {"domain": absorbing(low=-1.1, high=1.3)}, 1),
        ("dx = -24x(x^2 - 1) dt + sqrt(2) x dW", {}, 1),
    ],
    ids=["safer", "cut off by a thin stop", "less safe", "cut off where the noise vanishes"],
)
def test_survivors_end_in_another_well_only_if_it_is_safer_and_can_be_reached(equations, changes, well):
    x = settled_survivors(fp.Problem(equations, **NEAR_THE_WALL | changes), 2048)[0]
    assert (x.sign() == well).double().mean() > 0.9


def test_a_particle_with_inertia_that_starts_at_rest_away_from_zero_gets_going():
    spring = fp.Problem(
        "dx = v dt; dv = (7 - x - v) dt + sqrt(2) dW", initial={"mean": [7, 0]}, domain=absorbing(high=12)
    )
    assert settled_survivors(spring, 256).std(1).tolist() == pytest.approx([1, 1], abs=0.12)


def test_what_cannot_be_asked_is_explained(closing, solved):
    startless = fp.solve(line(0, domain=absorbing(low=0, high=1)), steps=0)
    for ask, field in [
        (closing.rate, "t_end"),
        (lambda: closing.passage_density(1, "x low"), "exit"),
        (lambda: closing.expect_exit("log(x)"), "formula"),
        (lambda: closing.survival(4), "t"),
        (lambda: closing.survival("soon"), "t"),
        (startless.passages, "initial"),
        (startless.reference().passages, "initial"),
        (solved("ou-1d").passages, "domain"),
        (solved("ou-1d").rate, "domain"),
    ]:
        with pytest.raises(fp.ProblemError) as caught:
            ask()
        assert caught.value.field == field
    assert solved("ou-1d").survival(5) == 1


@given(st.lists(st.floats(0, 0.1), min_size=6, max_size=6), st.sampled_from([0.0, 0.3, 5.0]), st.floats(0, 8))
def test_draws_follow_the_law(shares, rate, t):
    absorbed = np.r_[np.zeros((1, 2)), np.reshape(shares, (3, 2))].cumsum(0)
    law = PassageLaw(np.array([0, 0.5, 2, 3]), absorbed, rate * np.array([0.25, 0.75]))
    times, exits = law.draw(20_000, np.random.default_rng(0))
    found = [((exits == exit) & (times <= t)).mean() for exit in (0, 1)]
    assert found == pytest.approx(law.absorbed_by(np.array(t)), abs=0.015)


def test_the_survivors_current_is_smooth_up_to_both_walls():
    """Their density is e^x cos(πx/2), over its integral."""
    x = np.array([-1, -0.99, -0.5, 0, 0.5, 0.9, 0.98, 0.999, 1])
    total = np.pi * np.cosh(1) / (1 + np.pi**2 / 4)
    truth = np.exp(x) * (np.cos(np.pi * x / 2) / 2 + np.pi / 4 * np.sin(np.pi * x / 2)) / total
    solutions = [fp.solve(line(1, domain=absorbing(low=-1, high=1)), seed=seed) for seed in range(3)]
    assert np.median([np.abs(each.current(x[:, None])[:, 0] - truth).max() for each in solutions]) < 0.03


def test_the_current_over_a_barrier_is_the_rate_of_escape():
    well = fp.solve(fp.Problem.preset("kramers"))
    rate = 1 / mean_time(lambda x: (x * x - 1) ** 2, 0.5, -1, 0.8)
    assert well.current([[-0.4], [0], [0.4], [0.8]])[:, 0] == pytest.approx(rate, rel=0.2)


@pytest.mark.slow
def test_the_current_at_a_wall_is_the_hazard():
    solution = fp.solve(line(0, t_end=2, initial=POINT, domain=absorbing(high=1)))
    for t in (0.3, 1, 2):
        assert solution.current([[1]], t)[0, 0] == pytest.approx(stats.levy.pdf(t) / stats.levy.sf(t), rel=0.1)


def test_a_current_that_was_fitted_to_paths_is_doubted_near_an_exit():
    start = {"low": -0.5, "high": 0.5}
    solution = fp.solve(line(0, t_end=0.1, initial=start, domain=absorbing(high=1)), budget=1)
    with pytest.warns(UserWarning, match="near an exit"):
        solution.current([[1]], 0.1)


def untrained(equations, start=None, **keys):
    return fp.solve(fp.Problem(equations, **keys | ({} if start is None else {"initial": {"mean": start}})), steps=0)


def covers(estimate, truth, within):
    return abs(estimate[0] - truth) <= 4 * estimate[1] <= 4 * within


STRIP = {"domain": absorbing(low=-1, high=1)}
TO_ONE = {"domain": absorbing(high=1)}
DEEP = mean_time(lambda x: (x * x - 1) ** 2, 0.04, -1, 0.8)  # over 50 kT
MUTATION = "dx = 0.01 x (1 - x) dt + sqrt(x (1 - x)/2000) dW"


@pytest.mark.parametrize(
    ("equations", "start", "keys", "formula", "truth"),
    [
        ("dx = dt + dW", 0, STRIP, "exp(-t)", np.cosh(1) / np.cosh(3**0.5)),
        ("dx = dt + dW", 0, TO_ONE | {"t_end": 4}, "t < 1", stats.invgauss.cdf(1, 1)),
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


def needs_no_path(equations, start, keys, truths, within=0.002):
    problem = fp.Problem(equations, initial={"mean": start}, **keys)
    law = BestPassages(problem.equation, 0).law
    assert not law.simulated
    for formula, truth in truths.items():
        assert covers(law.mean(at_stops(problem, formula)), truth, within * truth), formula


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


CIRCLE = {"domain": {"x": {"low": "-pi", "high": "pi", "boundary": "periodic"}}}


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
    needs_no_path("dx = dW", 0, {"t_end": 2, "stop": stop}, truths, within=0.003)


def test_a_deadline_is_met_on_time_by_both_methods_and_is_no_part_of_the_density():
    solution = untrained("dx = dW", 0, t_end=2, stop="x > 1 or t > 1")
    times = np.array([0.5, 0.999, 1.001])
    assert solution.passage_density(times) == pytest.approx(stats.levy.pdf(times) * (times < 1), rel=0.01)
    simulated = Passages(solution.problem.equation, 0, roughness=2).law
    assert simulated.absorbed_by(times)[:, 0] == pytest.approx(np.where(times < 1, stats.levy.cdf(times), 1), abs=0.01)


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = dW", {"stop": "abs(x - 0.3) < 0.2 and t > 1"}),
        pytest.param("dx = -x dt + dL; L ~ Stable(1.5)", STRIP, marks=pytest.mark.slow),
    ],
)
def test_simulated_paths_agree_where_a_bridge_misleads_or_is_missing(equations, keys):
    equation = fp.Problem(equations, initial=POINT, t_end=2, **keys).equation
    simulated = Passages(equation, 0, scheme=SplitStepper).law
    assert passage_distances(BestPassages(equation, 0).law, simulated).max() < 0.018


def kou(discount):
    """E exp(−discount·t) at the level 1, and its part that overshoots, by Kou and Wang's formulas for KOU."""
    exponent = np.polyadd(np.polymul([0.5, 0.2, -2 - discount], [-1, 2]), [4])
    small, large = np.sort(np.roots(exponent).real)[-2:]
    near, far = np.exp([-small, -large]) / 2 / (large - small)
    return (2 - small) * large * near + (large - 2) * small * far, (2 - small) * (large - 2) * (near - far)


KOU = "dx = 0.2 dt + dW + J dN; N ~ Poisson(2); J ~ Exponential(0.5)"
RUIN = "dx = 1.5 dt - J dN; N ~ Poisson(1); J ~ Exponential(1)"
SHOT_NOISE = "dx = -x dt + J dN; N ~ Poisson(2); J ~ Exponential(0.2)"
SHOT_INTERVAL = 0.5 + integrate.quad(lambda u: (1 - 0.2 * u) * np.expm1(u) / u, 0, 5)[0]


@pytest.mark.parametrize(
    ("equations", "start", "keys", "truths"),
    [
        (KOU, 0, TO_ONE, {"exp(-t)": kou(1)[0], "x > 1": kou(0)[1], "x > 1.5": kou(0)[1] / np.e}),
        (KOU, 0, {"t_end": 1, "stop": "x > 1 and t > 0.5"}, {"1 + x - 1.2 t": 1}),
        (RUIN, 2, {"domain": absorbing(low=0)}, {"x < 0": np.exp(-2 / 3) / 1.5}),
        (SHOT_NOISE, 0, TO_ONE, {"t": SHOT_INTERVAL, "x": 1.2}),
        ("dx = dL; L ~ Stable(1)", 0, STRIP, {"t": 1, "abs(x) > 2": 1 / 3}),
        ("dx = dL; L ~ Stable(1.5)", 0.5, STRIP, {"t": 0.75**0.75 / special.gamma(2.5), "abs(x) > 1": 1}),
    ],
    ids=["Kou", "Kou with a late stop", "Cramér and Lundberg", "shot noise", "Cauchy", "Getoor"],
)
def test_jumps_need_no_path(equations, start, keys, truths):
    needs_no_path(equations, start, keys, truths, within=0.015)


def test_an_infinite_mean_overshoot_comes_with_a_warning():
    with pytest.warns(UserWarning, match="so heavy a tail"):
        untrained("dx = dL; L ~ Stable(0.8)", 0, **STRIP).expect_exit("abs(x)")


def test_stable_noise_on_a_half_line_is_given_no_finite_mean_wait():
    cauchy, wilder = (fp.Problem(f"dx = dL; L ~ Stable({alpha})", initial=POINT, **TO_ONE) for alpha in (1, 0.5))
    assert BestPassages(cauchy.equation, 0).law.mean(at_stops(cauchy, "t"))[0] == np.inf
    with pytest.raises(Unsuited), np.errstate(all="ignore"):
        Backward(wilder.equation).law()


@pytest.mark.parametrize(
    ("equations", "bounds", "truth"),
    [
        ("dx = dW", {"low": 0, "high": 1}, np.pi**2 / 2),
        ("dx = -4x(x^2 - 1) dt + 0.2 dW", {"high": 0.8}, 1 / DEEP),
        ("dx = (1.5 - x/10) dt + sqrt(0.15) dW", {"high": 15, "reset": 0}, 1 / 34.887),
        (SHOT_NOISE, {"high": 1, "reset": 0}, 1 / SHOT_INTERVAL),
    ],
)
def test_a_rate_in_one_variable_needs_no_path(equations, bounds, truth):
    rate = BestPassages(fp.Problem(equations, domain=absorbing(**bounds)).equation, 0).rate
    assert covers((rate.total, rate.error), truth, 0.001 * truth)


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = dt + dN; N ~ Poisson(1)", TO_ONE),
        ("dx = dW", {"stop": "(x - 0.5)^2 < 1e-12 or x < -1"}),
        ("dx = dW + 2 dN; N ~ Poisson(1)", {"stop": "1 < x < 2 or x < -1"}),
        ("dx = t dt + dW + dN; N ~ Poisson(1)", STRIP | {"t_end": 1}),
        ("dx = dW", {"t_end": 2, "stop": "x > 2 - t", "domain": absorbing(high=1)}),
    ],
    ids=["an atom", "a thin stop region", "jumps over a stop region", "jumps and a forcing", "a passed wall"],
)
def test_the_backward_equation_declines_what_it_would_get_wrong(equations, keys):
    with pytest.raises(Unsuited), np.errstate(all="ignore"):
        Backward(fp.Problem(equations, initial=POINT, **keys).equation).law()


@pytest.mark.parametrize(
    ("keys", "truth"), [({"stop": "abs(x - 5) > 1"}, np.pi**2 / 8), (CIRCLE | {"stop": "cos(x) > 0.5"}, 9 / 32)]
)
def test_a_rate_under_a_stop_condition_needs_no_start_and_no_path(keys, truth):
    rate = BestPassages(fp.Problem("dx = dW", **keys).equation, 0).rate
    assert covers((rate.total, rate.error), truth, 0.0001)


def test_a_simulated_density_has_errors_that_cover_the_truth_and_warns_where_it_is_rough():
    plane = untrained("dx = dt + dW1; dy = dW2", [0, 0], t_end=8, **TO_ONE)
    times = np.geomspace(0.03, 8, 40)
    heights, errors = plane.passage_density(times, error=True)
    deviations = (heights - stats.invgauss.pdf(times, 1)) / errors
    assert np.abs(deviations).max() < 4
    assert 0.4 < deviations.std() < 1.5
    with warnings.catch_warnings(action="error"):
        assert plane.passage_density(times[20:]) == pytest.approx(heights[20:])
    with pytest.warns(UserWarning, match="rough: at t = 0.05"):
        plane.passage_density(0.05)


def test_a_crowd_that_is_absorbed_is_declined():
    with pytest.raises(fp.ProblemError, match="absor"):
        untrained("dx = (E[x] - x) dt + dW", 0, **STRIP)


def test_the_rate_is_that_of_a_safer_well_which_next_to_no_path_finds():
    well = fp.Problem("dx = -4x(x^2 - 1) dt + 0.2 dW", initial={"mean": 1}, domain=absorbing(high=1.1))
    rate = BestPassages(well.equation, 0).rate.total
    assert rate * mean_time(lambda x: (x * x - 1) ** 2, 0.04, -1, 1.1) == pytest.approx(1, rel=0.002)


def test_a_solution_and_its_reference_give_means_and_densities_at_a_moving_wall(closing):
    times = np.array([0.3, 1, 3])
    for source in (closing, closing.reference()):
        assert covers(source.expect_exit("x"), 0, 0.002)
        assert source.passage_density(times, "x high") == pytest.approx(stats.invgauss.pdf(times, 2), rel=0.01)
        ended = source.passages(1000, seed=0, places=True).dropna()
        assert ended.x.to_numpy() == pytest.approx(1 - ended.time.to_numpy() / 2)


@pytest.mark.slow
def test_an_endless_mean_wait_comes_with_a_warning():
    with pytest.warns(UserWarning, match="never absorbed"):
        assert untrained("dx = dW", 0, **TO_ONE).expect_exit("t").value == np.inf


@pytest.mark.slow
def test_simulated_paths_leave_on_a_curved_surface_at_the_right_places():
    disc = untrained("dx = dW1; dy = dW2", [0.5, 0], stop="x^2 + y^2 > 1")
    assert covers(disc.expect_exit("t"), 0.375, 0.004)
    assert disc.expect_exit("t").value == pytest.approx(0.375, abs=0.0025)  # a bridge in the bare level adds 0.003
    assert covers(disc.expect_exit("x^2 - y^2"), 0.25, 0.006)
    table = disc.passages(1000, seed=0, places=True)
    assert np.hypot(table.x, table.y).to_numpy() == pytest.approx(1)
    with pytest.warns(UserWarning, match="too few"):
        disc.expect_exit("t > 50")


def test_the_error_of_simulated_paths_covers_steps_that_are_too_long(monkeypatch):
    for name, value in {"END_STEPS": (4, 4), "MOST_ABSORBED": 0.5, "AGE_SHARE": 10}.items():
        monkeypatch.setattr(passages, name, value)
    problem = fp.Problem("dx = dW", t_end=1, initial=POINT, domain=absorbing(high="1 + 3t^2 - 3t"))
    truth = BestPassages(problem.equation, 0).law.mean(at_stops(problem, "t"))[0]
    law = Passages(problem.equation, 0).law
    chance = law.stops.mean(at_stops(problem, "t"))[1]
    value, error = law.mean(at_stops(problem, "t"))
    assert 4 * chance < abs(value - truth) < 2 * error

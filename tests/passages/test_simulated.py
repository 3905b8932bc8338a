"""Simulated passages and rates against closed forms."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import fpexplorer as fp
from fpexplorer.passages import simulated
from fpexplorer.passages.best import BestPassages
from fpexplorer.passages.law import PassageLaw, passage_distances
from fpexplorer.passages.simulated import Passages
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.survivors import Survivors, opened
from fpexplorer.reference.scheme import SplitStepper
from fpexplorer.results.absorption import at_stops
from tests.exits import POINT, STRIP, TO_ONE, absorbing, covers, mean_time, untrained
from tests.laws import line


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
    monkeypatch.setattr(simulated, "RATE_SECONDS", 0.2)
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


@given(st.lists(st.floats(0, 0.1), min_size=6, max_size=6), st.sampled_from([0.0, 0.3, 5.0]), st.floats(0, 8))
def test_draws_follow_the_law(shares, rate, t):
    absorbed = np.r_[np.zeros((1, 2)), np.reshape(shares, (3, 2))].cumsum(0)
    law = PassageLaw(np.array([0, 0.5, 2, 3]), absorbed, rate * np.array([0.25, 0.75]))
    times, exits = law.draw(20_000, np.random.default_rng(0))
    found = [((exits == exit) & (times <= t)).mean() for exit in (0, 1)]
    assert found == pytest.approx(law.absorbed_by(np.array(t)), abs=0.015)


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = dW", {"stop": "abs(x - 0.3) < 0.2 and t > 1"}),
        ("dx = dW", {"domain": absorbing(high="3 - 3 exp(-((t - 1.005)/0.002)^2)")}),
        pytest.param("dx = -x dt + dL; L ~ Stable(1.5)", STRIP, marks=pytest.mark.slow),
    ],
)
def test_simulated_paths_agree_where_a_bridge_misleads_or_is_missing(equations, keys):
    equation = fp.Problem(equations, initial=POINT, t_end=2, **keys).equation
    simulated = Passages(equation, 0, scheme=SplitStepper).law
    assert passage_distances(BestPassages(equation, 0).law, simulated).max() < 0.018


@pytest.mark.parametrize(
    ("alpha", "keys"),
    [(1.8, STRIP), pytest.param(1.5, {"dimension": 3, "stop": "abs(x1) > 1"}, marks=pytest.mark.slow)],
)
def test_simulated_flights_leave_on_time_although_no_step_shows_their_excursions(alpha, keys):
    problem = fp.Problem(f"dx = dL; L ~ Stable({alpha})", initial=POINT, **keys)
    law = Passages(problem.equation, 0, roughness=2).law
    assert law.stops.mean(at_stops(problem, "t"))[0] == pytest.approx(1 / special.gamma(1 + alpha), rel=0.02)


@pytest.mark.slow
def test_two_flights_from_a_point_leave_a_disc_on_time():
    disc = untrained("dx = dL; dy = dM; L ~ Stable(2); M ~ Stable(2)", [0, 0], stop="x^2 + y^2 > 1")
    assert covers(disc.expect_exit("t"), 0.25, 0.002)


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
        monkeypatch.setattr(simulated, name, value)
    problem = fp.Problem("dx = dW", t_end=1, initial=POINT, domain=absorbing(high="1 + 3t^2 - 3t"))
    truth = BestPassages(problem.equation, 0).law.mean(at_stops(problem, "t"))[0]
    law = Passages(problem.equation, 0).law
    chance = law.stops.mean(at_stops(problem, "t"))[1]
    value, error = law.mean(at_stops(problem, "t"))
    assert 4 * chance < abs(value - truth) < 2 * error


def test_paths_leave_within_a_stop_region_that_grows_from_nothing():
    problem = fp.Problem("dx = dW", initial={"mean": 0}, t_end=2, stop="x^2 + (t - 1)^2 < 0.25")
    stops = Passages(problem.equation, 0, roughness=2).law.stops
    assert np.abs(stops.places[stops.exits >= 0]).max() < 0.6

"""The simulator against laws that are known exactly."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths import clouds, particles, timeline
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.forcing import abrupt_times
from fpexplorer.paths.inertia import InertialEnsemble
from fpexplorer.paths.settling import SteadyEnsemble
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.stepping import Stepper, inverse
from fpexplorer.problem.stated.boundaries import HIGH, LOW, Quiet, Reflecting, Unreachable
from tests.laws import ks, line

POINT = {"mean": 0, "std": 0}


def seeded():
    return torch.Generator().manual_seed(0)


def stepped(problem, x, dt, steps, spread=1.0, implicit=False):
    x = torch.from_numpy(np.array(x, float))[None]
    equation = problem.equation
    random = seeded()
    stepper = Stepper(equation, torch.full_like(x[..., :1], spread), random, implicit)
    for i in range(steps):
        halves = clouds.gaussian((2, 1, equation.width, x.shape[-1]), random) * (dt / 2) ** 0.5
        x = stepper(x, i * dt, dt, halves).x
    return x[0].numpy()


@pytest.mark.parametrize(("drift", "wall"), [(-1, {"low": 0}), (1, {"high": 0})])
def test_long_steps_keep_the_law_against_a_wall(drift, wall):
    law = stats.expon(scale=0.5)
    x = stepped(line(drift, domain={"x": wall}), -drift * law.rvs((1, 100_000), random_state=0), 0.16, 10)
    assert ks(-drift * x, law) < 0.007


def test_long_steps_keep_a_law_with_a_pole_at_a_quiet_wall():
    law = stats.gamma(0.2, scale=1)
    x = stepped(line("0.2 - x", "sqrt(2x)"), law.rvs((1, 50_000), random_state=0), 0.1, 20, spread=9)
    assert x.min() >= 0
    assert ks(x, law) < 0.008


def test_the_integral_of_a_rate_that_touches_zero_is_unbiased():
    bond = fp.Problem("dr = 0.1(0.1 - r) dt + 0.5sqrt(r) dW\ndI = r dt", t_end=5, initial={"mean": [0.05, 0]})
    integrals = stepped(bond, [[0.05] * 40_000, [0] * 40_000], 0.125, 40, spread=9)[1]
    assert np.exp(-integrals).mean() == pytest.approx(0.82166, abs=0.004)  # Cox, Ingersoll and Ross's closed form


def test_a_price_spans_decades_and_stays_positive():
    x = stepped(line(0, "x", t_end=25, initial={"mean": 1}), np.ones((1, 20_000)), 0.5, 50, spread=1e9)
    assert ks(np.log(x), stats.norm(-12.5, 5)) < 0.012


def test_steps_that_are_cut_into_pieces_keep_itos_integral():
    """With less than no room, each step is cut in 64. Equal parts of one kick would give Stratonovich's mean, 0.65."""
    problem = line(0, "sqrt(1 + x^2)")
    x = stepped(problem, np.full((1, 20_000), 0.5), 0.5, 1, spread=-1.0)
    assert x.mean() == pytest.approx(0.5, abs=0.02)
    assert np.square(x).mean() == pytest.approx(1.25 * np.exp(0.5) - 1, rel=0.06)


@pytest.mark.parametrize(("noise", "order"), [(1, 2), (0, 4)])
def test_the_explicit_step_is_of_second_order_and_without_noise_of_fourth(noise, order):
    """A step is linear in x and in both kicks, so all their signs carry E[x²] through it with no sampling error."""
    stepper = Stepper(line("-x", noise).equation, torch.tensor(9.0), seeded())
    signs = torch.tensor(list(product((1.0, -1.0), repeat=3)), dtype=torch.float64).T[:, None, None]
    errors = []
    for steps in (16, 32):
        moment = 1.0
        for _ in range(steps):
            x = stepper(signs[0] * moment**0.5, 0.0, 1 / steps, signs[1:] / (2 * steps) ** 0.5).x
            moment = x.square().mean().item()
        errors.append(abs(moment - np.exp(-2) + noise * np.expm1(-2) / 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_the_pooled_noise_adds_up_to_a_brownian_motion():
    ensemble = Ensemble(fp.Problem("dx = dW1; dy = dW2").equation, torch.zeros(1, 2, 20_000).double(), seeded())
    for _ in range(400):
        ensemble.step(0.01)
    x, y = ensemble.x[0].numpy()
    assert max(ks(values, stats.norm(0, 2)) for values in (x, y, (x + y) / 2**0.5)) < 0.012


def test_paths_that_blow_up_only_with_long_steps_are_run_again_and_not_refused():
    class Brittle(Stepper):
        def __call__(self, x, t, dt, halves):
            step = super().__call__(x, t, dt, halves)
            return step._replace(x=step.x * torch.inf) if dt.max() > 0.2 else step

    ensemble = SteadyEnsemble(line("-x").equation, clouds.gaussian((1, 1, 2000), seeded()), seeded(), scheme=Brittle)
    assert ks(ensemble.run(100)[0].numpy(), stats.norm(0, 0.5**0.5)) < 0.04


def test_paths_whose_phase_is_slow_to_fade_count_as_settled_once_their_means_over_time_agree():
    clock = fp.Problem("dx = (x - 3y - x(x^2 + y^2)) dt + 0.03 dW1; dy = (3x + y - y(x^2 + y^2)) dt + 0.03 dW2")
    assert SteadyEnsemble(clock.equation, first_cloud(clock.equation, 1, 1024, seeded()), seeded()).settle(1024)
    wells = line("x - x^3", 0.2).equation
    assert not SteadyEnsemble(wells, first_cloud(wells, 1, 1024, seeded()), seeded()).settle(1024)


def test_implicit_steps_keep_a_fast_variable_beside_a_slow_one():
    problem = fp.Problem("dx = -x dt + sqrt(2) dW1\ndy = -1e4(y - x^2) dt + sqrt(2000) dW2")
    z = np.random.default_rng(0).standard_normal((2, 20_000))
    x, y = stepped(problem, [z[0], z[0] ** 2 + 0.1**0.5 * z[1]], 0.01, 30, implicit=True)
    assert ks(x, stats.norm()) < 0.012
    assert ks(y - x * x, stats.norm(0, 0.1**0.5)) < 0.012


def test_small_matrices_are_inverted():
    matrices = torch.eye(3)[..., None] * 3 + clouds.gaussian((2, 3, 3, 5), seeded()) / 2
    assert torch.allclose(inverse(matrices).movedim(-1, 1), matrices.movedim(-1, 1).inverse())


def test_paths_with_momentum_have_the_same_steady_state():
    equation = fp.Problem(variables=["a", "b"], potential="a^2/2 + 2(b - a^2)^2", noise=2**0.5).equation
    random = seeded()
    a, b = InertialEnsemble(SteadyEnsemble(equation, first_cloud(equation, 1, 10_000, random), random)).run(300)[0]
    assert ks(a.numpy(), stats.norm()) < 0.017
    assert ks((b - a * a).numpy(), stats.norm(0, 0.5)) < 0.017


def test_paths_come_home_from_a_very_steep_slope():
    potential = "exp(0.7(x + 1)^2 + 0.6(x + 1)(y - 1) + 0.7(y - 1)^2)"
    start = 3 * np.random.default_rng(0).standard_normal((2, 1024))
    assert np.abs(stepped(fp.Problem(variables=["x", "y"], potential=potential, noise=1), start, 0.01, 20)).max() < 5


def test_a_start_in_a_corner_where_the_noise_vanishes_takes_few_steps():
    walls = {"m": {"low": 0}, "p": {"low": 0}}
    noise = ["sqrt(10 + m)", "sqrt(5m + p)"]
    problem = fp.Problem(
        variables=["m", "p"], drift=["10 - m", "5m - p"], noise=noise, t_end=3, initial=POINT, domain=walls
    )
    assert len(timeline.plan_steps(problem.equation, 1, seeded(), 32_768)[0].times) < 1500


def test_only_the_steps_of_a_transient_are_refined():
    problem = line("-x", 0.01, t_end=100, initial={"mean": 50, "std": 0})
    times = timeline.plan_steps(problem.equation, 1, seeded(), 32_768)[0].times
    assert np.diff(times[times > 50]).min() > 4 * np.diff(times[times < 5]).max()


def test_an_error_that_shows_late_shortens_only_the_late_steps():
    """The epidemic's last infections die away faster than a long implicit step can follow."""
    text = "dS = -0.5 S I dt - 0.15 S I dW; dL = (0.5 S I - L/4) dt + 0.15 S I dW; dI = (L/4 - I/6) dt"
    equation = fp.Problem(text, t_end=100, initial={"mean": [0.99, 0, 0.01]}).equation
    usual, lax = (timeline.plan_steps(equation, 1, seeded(), 32_768, strictness)[0].times for strictness in (1, 1e-9))
    assert (usual < 40).sum() == (lax < 40).sum()
    assert (usual > 80).sum() > 2 * (lax > 80).sum()


def test_an_error_that_builds_up_shortens_the_early_steps_too():
    equation = fp.Problem("dx = x (x/0.3 - 1) (1 - x) dt + 0.15 x dW; x(0) = 0.32; 0 < t < 30").equation
    usual, lax = (timeline.plan_steps(equation, 1, seeded(), 32_768, strictness)[0].times for strictness in (1, 1e-9))
    assert (usual < 3).sum() > 1.9 * (lax < 3).sum()


def test_a_jump_in_time_is_pinned_down_and_a_gentle_forcing_is_not():
    jumps = abrupt_times(line("-x", "1 + heaviside(t - 0.7)", t_end=3, initial=POINT).equation)
    assert np.sort(np.abs(jumps - 0.7))[1] < 1e-4
    assert len(jumps) < 30
    assert len(abrupt_times(line("sin(1e9t)", t_end=3, initial=POINT).equation)) < 2100
    assert not len(abrupt_times(line("cos(4t) - x", t_end=3, initial=POINT).equation))


def test_a_particle_that_crosses_a_wall_and_returns_within_a_step_is_absorbed():
    problem = line(0, t_end=1, initial=POINT, domain={"x": {"high": 1, "boundary": "absorbing"}})
    paths = particles.follow(problem.equation, np.zeros((20_000, 1)), np.array([0, 1.0]), seed=0)
    assert np.isnan(paths[-1]).mean() == pytest.approx(2 * stats.norm.sf(1), abs=0.01)


@pytest.mark.parametrize(
    ("text", "fields", "walls"),
    [
        ("dx = (1 - x) dt + sqrt(x) dW", {}, {(Quiet, LOW, 0)}),
        ("dx = (1 - 2x) dt + sqrt(x(1 - x)) dW", {}, {(Quiet, LOW, 0), (Quiet, HIGH, 1)}),
        ("dx = x(1 - x/1000) dt + 0.5x dW", {}, {(Unreachable, LOW, 0)}),
        ("dx = x(1 + x) dt + 0.5x dW", {}, {(Unreachable, HIGH, 0)}),
        ("dx = x(1 - x^2) dt + 0.5x dW", {}, set()),
        ("dx = x dt + x dW", {"t_end": 1, "initial": {"mean": -2}}, {(Unreachable, HIGH, 0)}),
        ("dx = x dt + x dW", {"t_end": 1, "initial": {"mean": 0, "std": 1}}, set()),
        ("dx = (0.5/x - x) dt + dW", {}, {(Reflecting, LOW, 0)}),
        ("dx = -x/(1 - x^2) dt + dW", {}, {(Reflecting, LOW, -1), (Reflecting, HIGH, 1)}),
        ("dx = 1/x dt + dW", {"t_end": 1, "initial": {"mean": -2}}, {(Reflecting, HIGH, 0)}),
        ("dx = -x/(1 - x^2/9) dt + dW", {}, {(Reflecting, LOW, -3), (Reflecting, HIGH, 3)}),
        ("dx = (1/(x - y) - x) dt + dW1; dy = (1/(y - x) - y) dt + dW2", {"initial": {"mean": [1, -1]}}, set()),
        ("dx = (mean(x) - x) dt + x dW", {"dimension": 4, "initial": {"mean": 1}}, {(Unreachable, LOW, 0)}),
        ("dx = (mean(x) - x^3) dt + x dW", {"dimension": 4}, set()),
        ("dx = (y - x) dt + x dW1; dy = (x - y - 1) dt + y dW2", {"initial": {"mean": 1}}, set()),
        ("dx = 1000 (3e-9 - x) dt + 1e-7 dW", {}, set()),
        ("dx = (5 - x^3) dt + 1e-4 dW", {}, set()),
        ("dx = (300 - y) dt\ndy = (x - y) dt + dW", {}, set()),
    ],
)
def test_an_equation_brings_its_own_walls(text, fields, walls):
    found = fp.Problem(text, **fields).equation.domain.boundaries
    assert {(type(wall), wall.side, wall.place) for wall in found} == walls


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("dx = -x^3 dt + dW", 1),
        ("dx = -1e9 x dt + 1e-6 dW", 1),  # a linear drift forgets any start soon
        ("dx = v dt; dv = (-(1e9x)^3 - 1e4 v) dt + 1e-3 dW", 1e-9),
        ("dx = v dt; dv = (-sinh(1e10x) - 1e4 v) dt + 1e-3 dW", 1e-10),
    ],
)
def test_the_first_blob_shrinks_only_where_a_unit_one_would_be_far_up_a_wall(text, size):
    x = first_cloud(fp.Problem(text).equation, 1, 1000, torch.Generator().manual_seed(0))
    assert size / 200 < x[0, 0].std() < 20 * size
    assert size < 1 or x[0, 0].std() > 0.5


@pytest.mark.parametrize(
    ("drift", "domain", "flees"),
    [("x", {}, True), ("x(1 - abs(x)/1e15)", {}, False), ("x", {"x": {"low": -1e15, "high": 1e15}}, False)],
    ids=["free", "a far capacity", "a far wall"],
)
def test_only_growth_that_nothing_stops_is_refused_at_once(drift, domain, flees):
    random = torch.Generator().manual_seed(0)
    ensemble = SteadyEnsemble(line(drift, "x", domain=domain).equation, clouds.gaussian((1, 1, 512), random), random)
    with pytest.raises(fp.ProblemError, match="grows without bound") if flees else nullcontext():
        ensemble.settle(1024)
    assert ensemble.escaping == (not domain)


def test_an_implicit_step_that_is_too_long_does_not_blow_up_a_positive_variable():
    text = "dx = (1 - 3.8x + x^2 y) dt + 0.06x dW1; dy = (2.8x - x^2 y) dt + 0.06y dW2; x > 0; y > 0"
    start = np.random.default_rng(0).uniform([[0.3], [3]], [[4], [4.7]], (2, 500))
    assert stepped(fp.Problem(text), start, 0.42, 20, implicit=True).max() < 10


def test_a_large_cloud_is_stepped_in_parts_that_each_have_their_own_noise_and_exits(monkeypatch):
    monkeypatch.setattr("fpexplorer.paths.ensemble.CACHED_NUMBERS", 1000)
    equation = line(0, t_end=1, initial={"mean": 0}, domain={"x": {"high": 1, "boundary": "absorbing"}}).equation
    paths = Ensemble(equation, torch.zeros(1, 1, 20_001).double(), torch.Generator().manual_seed(0))
    exits = paths.step(1.0)
    assert paths.x.shape == exits.shape == (1, 1, 20_001)
    assert len(paths.x.unique()) > 19_000
    assert exits.bool().double().mean() == pytest.approx(2 * stats.norm.sf(1), abs=0.01)


def test_an_evolution_blows_up_only_if_shorter_steps_do_too():
    """The root is undefined below 0, where the stages of one long step land, and no path does."""
    equation = line("-4 x - 1e-3 sqrt(x)", 1e-9, t_end=1, initial={"mean": 1}).equation
    paths = Ensemble(equation, torch.ones(1, 1, 8).double(), torch.Generator().manual_seed(0), scheme=Unsplit)
    *_, last = timeline.evolve(paths, timeline.Schedule(np.array([0, 1.0]), np.array([False])))
    assert last.x.mean() == pytest.approx(np.exp(-4), rel=0.02)


class Unsplit(Stepper):
    """It takes no path's step in pieces."""

    def _rough(self, roughness, move):
        return None


def test_the_integral_of_a_rate_that_rests_on_zero_keeps_its_mean_in_long_steps():
    equation = fp.Problem("dr = 0.1 (0.1 - r) dt + 0.5 sqrt(r) dW; dI = r dt; r(0) = 0; I(0) = 0; 0 < t < 1").equation
    paths = Ensemble(equation, torch.zeros(1, 2, 100_000).double(), torch.Generator().manual_seed(0))
    for _ in range(5):
        paths.step(0.2)
    assert paths.x[0, 1].mean() == pytest.approx(0.1 + np.expm1(-0.1), rel=0.04)


def test_the_noise_does_not_move_a_crowds_mean():
    equation = fp.Problem("dx = (E[x] - x) dt + dW; x(0) = 0; 0 < t < 1").equation
    paths = Ensemble(equation, torch.zeros(1, 1, 1024).double(), torch.Generator().manual_seed(0))
    for _ in range(10):
        paths.step(0.1)
    assert abs(paths.x.mean()) < 1e-6 < 0.5 < paths.x.std()


def test_a_variable_beside_its_quiet_wall_keeps_up_with_the_others_in_a_cloud_of_two_wells():
    """The far well makes the cloud so wide that implicit steps would seem to serve."""
    switch = fp.Problem("dx = (5/(1 + y^2) - x) dt + 0.35 sqrt(x) dW1; dy = (4.5/(1 + x^2) - y) dt + 0.35 sqrt(y) dW2")
    wells = torch.tensor([[4.8, 0.3], [0.2, 4.1]], dtype=torch.float64).repeat(1, 1, 2048)
    x, y = SteadyEnsemble(switch.equation, wells, seeded()).run(256)[0].numpy()
    assert np.corrcoef(x[x > y], y[x > y])[0, 1] == pytest.approx(-0.42, abs=0.07)  # from a grid


def test_the_other_variables_feel_a_reset_for_the_rest_of_its_step():
    """V climbs evenly from 0 to 1, so its integral grows at the rate 1/2."""
    sawtooth = fp.Problem(
        "dV = dt + 1e-6 dW; dA = V dt", domain={"V": {"high": 1, "boundary": "absorbing", "reset": 0}}
    )
    start = [(np.arange(20_000) + 0.5) / 20_000, np.zeros(20_000)]
    assert stepped(sawtooth, start, 0.1, 10)[1].mean() == pytest.approx(0.5, abs=0.01)

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats

from fpexplorer import Problem
from fpexplorer.reference import find_reference, volumes
from fpexplorer.reference.hamiltonian import Chains, annealed_law
from fpexplorer.reference.log_density import find_log_density
from fpexplorer.reference.residuals import Residuals
from fpexplorer.reference.scheme import SplitStepper
from fpexplorer.reference.simulation import evolving_simulation, steady_simulation
from fpexplorer.reference.survey import EvolvingSurvey, SteadySurvey
from fpexplorer.reference.table import mesh, middles
from tests.laws import TURN, boltzmann, ks, line

PLANE = ["x", "y"]
slow = pytest.mark.slow


def start(*mean):
    return {"mean": list(mean), "std": 0}


def washboard(angle):
    ahead = np.linspace(0, 2 * np.pi, 200)[:, None] * 0.995 + 0.0157
    return np.log(np.exp(2 * (np.cos(angle) - np.cos(angle + ahead)) - 2 * ahead).sum(0))


def tilted(depth):
    return boltzmann(lambda x: -depth * ((x * x - 1) ** 2 + 0.04 * x), -3, 3)


FORCE = "(4x(x^2 - 1) + 0.04)"
# Each problem with its kind of reference, and the law of its first variable at the end.
KNOWN = {
    "linear": (Problem(variables=PLANE, drift=["y", "1 - 4x - y"], noise=[0, 2]), "exact", stats.norm(0.25, 0.5**0.5)),
    "forced": (line("cos(t)", "t", t_end=2, initial=start(1)), "exact", stats.norm(1 + np.sin(2), (8 / 3) ** 0.5)),
    "Stratonovich": (line("x - x^2", "x", calculus="stratonovich", initial=start(1)), "exact", stats.gamma(2, 0, 0.5)),
    "Feller violated": (line("0.1 - x", "sqrt(2x)"), "exact", stats.gamma(0.1)),
    "tiny and far": (line("-(x - 3e-9)^3*1e48", "1e-12"), "exact", stats.gennorm(4, 3e-9, 2**0.25 * 1e-18)),
    "a current": (line("1 - sin(x)", domain={"x": TURN}), "exact", boltzmann(washboard, 0, 2 * np.pi)),
    "valley": (Problem(variables=PLANE, potential="5(y - x^2)^2 + (1 - x)^2/4", noise=1), "exact", stats.norm(1)),
    "hardly damped": (
        Problem(variables=PLANE, drift=["y", f"-{FORCE} - 1e-4*y"], diffusion_tensor=[0, 2e-5]),
        "exact",
        tilted(10),
    ),
    "stirred wells": (
        Problem(variables=[*PLANE, "z"], drift=[f"y - {FORCE}", f"-y - {FORCE}", "-z"], diffusion_tensor=1 / 8),
        "exact",
        tilted(16),
    ),
    "deep wells with a current": (
        Problem(variables=PLANE, drift=[f"-{FORCE}", "x^2 - y"], diffusion_tensor=1 / 7),
        "grid",
        tilted(14),
    ),
    "a wall": (line(0, t_end=1, initial=start(0), domain={"x": {"low": 0}}), "grid", stats.halfnorm()),
    "decades": (line(0, "x", t_end=9, initial=start(1)), "grid", stats.lognorm(3, scale=np.exp(-4.5))),
    "a root in time": (line(0.2, "sqrt(x)", t_end=4, initial=start(1)), "grid", stats.ncx2(0.8, 1)),
}
SLOW_KNOWN = {
    "chains": (Problem(dimension=7, drift="-x^3", noise=1), "exact", stats.gennorm(4, 0, 2**0.25)),
    "driven others": (
        Problem(variables=[*PLANE, "z"], drift=["-x^3", "x^2 - y", "x*y - z"], noise=1),
        "simulation",
        stats.gennorm(4, 0, 2**0.25),
    ),
    "wells that paths never leave": (
        Problem(variables=[*PLANE, "z"], drift=[f"-{FORCE}", "x^2 - y", "y - z"], diffusion_tensor=0.2),
        "simulation",
        tilted(10),
    ),
    "prices": (
        Problem(dimension=3, drift="x/8", noise="x/2", t_end=1, initial={"mean": 1}),
        "simulation",
        stats.lognorm(0.5),
    ),
    "a plane in time": (
        Problem(variables=PLANE, drift=["-x", "sin(x) - y"], noise=[[1, 0], [0.5, 1]], t_end=1, initial=start(1, 0)),
        "grid",
        stats.norm(np.exp(-1), (-np.expm1(-2) / 2) ** 0.5),
    ),
}


@pytest.mark.parametrize(
    ("problem", "kind", "law"),
    [*KNOWN.values(), *(pytest.param(*case, marks=slow) for case in SLOW_KNOWN.values())],
    ids=[*KNOWN, *SLOW_KNOWN],
)
def test_the_best_reference_is_found_and_matches_the_closed_form(problem, kind, law):
    reference = find_reference(problem.equation)
    assert (reference.kind, reference.doubt) == (kind, "")
    bar = 0.003 + 1.7 / reference.effective_size**0.5 + 3 * reference.bias
    assert ks(reference.cloud(1.0 if problem.t_end else 0.0)[:, 0], law) < min(bar, 0.025)


def test_a_grid_goes_on_to_any_time():
    reference = find_reference(line(0, t_end=1, initial=start(0), domain={"x": {"low": 0}}).equation)
    for t in (0.0004, 0.002, 0.333):
        assert ks(reference.cloud(t), stats.halfnorm(0, t**0.5)) < 0.003


def points(n):
    return torch.randn(n, 512, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("drift", "noise", "found"),
    [
        (["-(x^2 + y^2 - 4)x - y", "-(x^2 + y^2 - 4)y + x"], 1, True),
        (["-(x^2 + y^2 - 4)x - y", "-(x^2 + y^2 - 4)y + x/2"], 1, False),
        (["y", "-x^3 - 1e-5*y"], [0, 0.003], True),
        (["y", "-x^3 - 1e-5*(x^2 - 1)*y"], [0, 0.003], False),
    ],
    ids=["a rotation", "a shear", "weak friction", "weak pumping"],
)
def test_a_log_density_is_used_only_where_it_satisfies_the_equation(drift, noise, found):
    equation = Problem(variables=PLANE, drift=drift, noise=noise).equation
    assert (find_log_density(equation, points(2)) is not None) == found


@slow
def test_annealing_finds_the_shares_of_many_deep_wells():
    equation = Problem(dimension=6, drift=f"-{FORCE}", diffusion_tensor=0.2).equation
    x = points(6).sign() + points(6).roll(1, 1) / 10
    law = annealed_law(Chains(find_log_density(equation, x), equation, x, torch.Generator().manual_seed(0)))
    assert max(ks(column, tilted(10)) for column in law.points.T) < 2 / law.effective_size**0.5 < 0.015


def test_a_narrow_bump_is_not_taken_for_a_linear_drift():
    assert "Gaussian" not in find_reference(line("7 - x + 30exp(-1000(x - 7)^2)").equation).description


def test_a_grid_follows_a_bound_that_closes_in():
    closing = line(0, t_end=3, initial=start(0), domain={"x": {"high": "1 - t/2", "boundary": "absorbing"}})
    reference = find_reference(closing.equation)
    times = np.linspace(0.05, 3, 20)
    assert reference.kind == "grid"
    assert reference.survival(times) == pytest.approx(stats.invgauss.sf(times, 2), abs=0.001)


def test_a_grid_gives_the_firing_rate_of_siegerts_formula():
    neuron = line("0.8 - x", 0.3, domain={"x": {"high": 1, "boundary": "absorbing", "reset": 0}})
    u = middles(np.linspace(-0.8 / 0.3, 0.2 / 0.3, 1001))
    interval = np.pi**0.5 * special.erfcx(-u).mean() / 0.3
    reference = find_reference(neuron.equation)
    assert reference.absorptions.rate.total == pytest.approx(1 / interval, rel=0.001)
    times, _ = reference.absorptions.law.draw(200_000, np.random.default_rng(0))
    assert times.mean() == pytest.approx(interval, rel=0.007)


def test_a_grid_gives_the_rate_and_the_exits_of_a_rectangle():
    walls = {name: {"low": -size, "high": size, "boundary": "absorbing"} for name, size in (("x", 1), ("y", 2))}
    reference = find_reference(Problem(variables=PLANE, drift=[0, 0], noise=1, domain=walls).equation)
    assert reference.absorptions.rate.by_exit == pytest.approx(np.pi**2 / np.array([16, 16, 64, 64]), rel=0.002)


def order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize(
    ("fields", "precision"),
    [
        ({"drift": ["y - x", "-y"], "noise": [[1, 0], [0.6, 0.8]]}, np.linalg.inv([[1.05, 0.55], [0.55, 0.5]])),
        ({"drift": ["y", "-x - y"], "noise": [0, 1]}, 2 * np.eye(2)),
    ],
    ids=["correlated", "degenerate"],
)
def test_the_steady_grid_is_of_second_order(fields, precision):
    equation = Problem(variables=PLANE, **fields).equation
    errors = []
    for cells in (48, 96):
        edges = [np.linspace(-4.5, 4.5, cells + 1)] * 2
        x = mesh([middles(axis) for axis in edges])
        exact = np.exp(-np.einsum("in,ij,jn->n", x, precision, x) / 2)
        found = volumes.long_time_masses(volumes.operator(equation, edges, 0.0), exact[:, None])[:, 0]
        errors.append(np.abs(found - exact / exact.sum()).sum())
    assert order(errors) == pytest.approx(2, abs=0.3)


def test_the_evolving_grid_is_of_second_order():
    equation = line("t", "1 + t", t_end=1, initial={"mean": 0, "std": 1}).equation
    errors = []
    for cells in (100, 200):
        edges = np.linspace(-12, 12, cells + 1)
        masses = np.diff(stats.norm.cdf(edges))
        dt = 20 / cells
        for t in np.arange(cells // 20) * dt:
            stages = (volumes.Stage(volumes.operator(equation, [edges], t + s * dt), dt) for s in (volumes.GAMMA, 1))
            masses, _ = volumes.step(masses, *stages)
        errors.append(np.abs(masses - np.diff(stats.norm(0.5, (10 / 3) ** 0.5).cdf(edges))).sum())
    assert order(errors) == pytest.approx(2, abs=0.25)


def stepped(equation, x, dt, steps, stiff=False, residuals=None):
    random = torch.Generator().manual_seed(0)
    for i in range(steps):
        stepper = SplitStepper(equation, torch.tensor(torch.inf), random, stiff, odd=i % 2 == 1)
        before = x
        halves = torch.randn(2, 1, equation.width, x.shape[-1], generator=random).double() * (dt / 2) ** 0.5
        x = stepper(x, i * dt, dt, halves).x
        if residuals:
            residuals(before, x, i * dt, dt)
    return x[0].numpy()


def test_long_steps_are_right_where_the_noise_vanishes():
    equation = line("0.05 - x", "sqrt(x)", t_end=1, initial=start(0.1)).equation
    scale = -np.expm1(-1) / 4
    x = stepped(equation, torch.full((1, 1, 50_000), 0.1).double(), 0.125, 8)
    assert ks(x, stats.ncx2(0.2, 0.1 / np.e / scale, scale=scale)) < 0.008


@pytest.mark.parametrize("keys", [{}, pytest.param({"t_end": 12, "initial": {"mean": 0}}, marks=slow)])
def test_simulated_paths_do_not_widen_a_law(keys):
    """Even halves of the noise would make each variance 3% too large, and the radius clearly wrong."""
    equation = Problem("dx = -x dt + sqrt(2) dW", dimension=16, **keys).equation
    reference = evolving_simulation(EvolvingSurvey(equation)) if keys else steady_simulation(SteadySurvey(equation))
    assert reference.cloud(1.0).var() == pytest.approx(1, abs=0.005)


def test_long_steps_keep_a_sum_of_variables_that_share_a_noise_in_proportion_to_each():
    equation = Problem("dS = -S I dt - 0.3 S I dW; dI = (S I - I) dt + 0.3 S I dW; dR = I dt").equation
    x = stepped(equation, torch.tensor([[[0.7], [0.2], [0.1]]]).double().expand(-1, -1, 1000), 0.2, 10)
    assert x.min() > 0
    assert x.std(1).min() > 0.005
    assert x.sum(0) == pytest.approx(1, abs=1e-6)


def test_long_steps_are_right_for_a_fast_variable_behind_a_slow_one():
    equation = Problem(variables=PLANE, drift=["-x", "1e6(x^2 - y)"], noise=["sqrt(2)", "sqrt(2e4)"]).equation
    x, y = stepped(equation, torch.ones(1, 2, 20_000).double(), 0.25, 4, stiff=True)
    assert ks(x, stats.norm(1 / np.e, (-np.expm1(-2)) ** 0.5)) < 0.012
    assert ks(y - x * x, stats.norm(0, 0.1)) < 0.012


@pytest.mark.parametrize(("noise", "holds"), [(2**0.5, True), (1.6, False)])
def test_the_weak_residuals_expose_paths_of_another_equation(noise, holds):
    residuals = Residuals(line("-x", "sqrt(2)").equation)
    stepped(line("-x", noise).equation, points(16).reshape(1, 1, -1), 0.1, 30, residuals=residuals)
    assert residuals.hold == holds


@pytest.mark.slow
def test_chains_that_start_in_a_funnels_neck_leave_it():
    """The density peaks far down the neck, where it has next to no mass."""
    names = [f"y{i}" for i in range(7)]
    squares = " + ".join(f"{name}^2" for name in names)
    funnel = Problem(variables=["v", *names], potential=f"v^2/2 + 3.5v + exp(-v)({squares})/2", diffusion_tensor=2)
    reference = find_reference(funnel.equation)
    assert reference.kind == "exact"
    assert stats.kstest(reference.cloud(0.0)[:, 0], "norm").statistic < 0.008


@pytest.mark.parametrize("n", [3, 130])
def test_a_linear_chain_has_the_moments_of_the_matrix_exponential(n):
    chain = Problem(dimension=n, drift="1 - 3x + 2roll(x, 1)", noise=0.5, t_end=2, initial={"mean": 2, "std": 0})
    cloud = find_reference(chain.equation).law(1.0).cloud(2**15)
    matrix = -3 * np.eye(n) + 2 * np.roll(np.eye(n), 1, 0)
    steady = linalg.solve_continuous_lyapunov(matrix, -0.25 * np.eye(n))
    move = linalg.expm(2 * matrix)
    assert cloud.mean(0) == pytest.approx(1 + np.exp(-2), abs=5e-3)
    assert np.cov(cloud.T) == pytest.approx(steady - move @ steady @ move.T, abs=3e-3)


@pytest.mark.slow
def test_a_position_that_leaves_a_point_has_the_right_width_at_once():
    """So early the force is nothing, and x − vt/2 is independent of v, with the variance σ²t³/12."""
    duffing = Problem("dx = v dt; dv = (x - x^3 - 0.3v) dt + 0.5 dW", initial=start(1, 0), t_end=3)
    reference = find_reference(duffing.equation)
    for fraction in (0.001, 0.003, 0.01):
        t = 3 * fraction
        x, v = reference.cloud(fraction).T
        assert (x - v * t / 2).std() == pytest.approx(0.5 * np.sqrt(t**3 / 12), rel=0.02)


def test_a_variable_grows_at_its_own_rate_when_one_with_no_noise_shares_its_wall():
    equation = Problem("dx = x dt + 0.05 sqrt(x) dW; dy = x dt", t_end=4, initial={"mean": [1, 0]}).equation
    assert find_reference(equation).cloud(1.0)[:, 0].mean() == pytest.approx(np.exp(4), rel=0.002)


def test_the_weak_residuals_do_not_object_to_a_thin_cloud_on_a_curved_way():
    equation = line("3 (2 - x)", 1e-7, t_end=1, initial={"mean": 1, "std": 1e-5}).equation
    residuals = Residuals(equation)
    stepped(equation, 1 + 1e-5 * points(16).reshape(1, 1, -1), 0.02, 50, residuals=residuals)
    assert residuals.hold


def test_the_weak_residuals_do_not_object_to_paths_that_run_round_a_circle():
    tilted_pendulum = Problem("dx = v dt; dv = (0.5 - 0.4 v - sin(x)) dt + 0.6 dW", domain={"x": TURN})
    assert not steady_simulation(SteadySurvey(tilted_pendulum.equation)).doubt

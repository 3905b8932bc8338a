"""The default method against laws that are known exactly."""

import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from benchmarks.known_answers import KNOWN
from fpexplorer.reference.views import Views
from tests.laws import RING_RADIUS, TURN, boltzmann, ks, line

slow = pytest.mark.slow
WELLS = boltzmann(lambda x: -2 * ((x * x - 1) ** 2 + 0.3 * x), -3, 3)


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (line("-3e4(x - 1e6)", "sqrt(6e-4)"), stats.norm(1e6, 1e-4)),
        (line("-(x - 1e6)^3", initial={"mean": 1e6}), boltzmann(lambda x: -((x - 1e6) ** 4) / 2, 1e6 - 4, 1e6 + 4)),
        (line("1 - x", "2sqrt(x)"), stats.gamma(0.5, scale=2)),
        (line("0.15 - x", "sqrt(2x)"), stats.gamma(0.15)),
        (line("0.2 - 0.5x", "sqrt(x(1 - x))"), stats.beta(0.4, 0.6)),
        (line("-x/2", "sqrt(1 + x^2)"), stats.t(2, scale=0.5**0.5)),
        (line("-4x(x^2 - 1) - 0.03", 0.2), boltzmann(lambda x: -50 * ((x * x - 1) ** 2 + 0.03 * x), -2, 2)),
        (
            line("-4e-7(x - 100)(x - 300)(x - 500)", 5),
            boltzmann(lambda x: -8e-9 * ((x - 100) * (x - 500)) ** 2, -99, 699),
        ),
        (line(lambda x: -(x**3), lambda x: torch.ones_like(x)), boltzmann(lambda x: -(x**4) / 2, -4, 4)),
    ],
    ids=["units", "a point start", "a pole", "a strong pole", "a share", "heavy tails", "deep", "far", "functions"],
)
def test_steady_states_in_one_dimension(problem, law):
    samples = fp.solve(problem).even_sample(2**14)
    assert ks(samples, law) < 0.012
    assert problem.equation.domain.contains(torch.from_numpy(samples.T)).all()


def test_the_density_is_right_far_into_the_tail():
    solution = fp.solve(line("2(1 - x)", "sqrt(x)"))
    law = stats.gamma(4, scale=0.25)
    bulk = np.linspace(0.2, 2.4, 50)
    assert solution.density(bulk) == pytest.approx(law.pdf(bulk), rel=0.02)
    tail = np.linspace(law.isf(1e-5), 30, 4000)
    assert np.trapezoid(solution.density(tail), tail) == pytest.approx(1e-5, rel=0.3)
    assert solution.density([-0.1]) == 0


def test_training_improves_on_the_warm_start(solved):
    axis = np.linspace(-3.3, 3.3, 80)
    points = np.stack(np.meshgrid(axis, axis), -1)
    truth = np.exp(-((np.square(points).sum(-1) - 4) ** 2) / 2)
    start, trained = (
        np.abs(solution.density(points) * (axis[1] - axis[0]) ** 2 - truth / truth.sum()).sum() / 2
        for solution in (fp.solve(fp.Problem.preset("ring"), steps=0), solved("ring"))
    )
    assert trained < min(0.012, start / 3)


def test_a_marginal_is_the_density_summed_over_the_other_variable(solved):
    y = np.linspace(-4, 4, 400)
    joint = solved("ring").density(np.stack([np.full_like(y, 1.3), y], 1))
    assert solved("ring").marginal("x", [1.3]) == pytest.approx(np.trapezoid(joint, y), rel=1e-6)


@pytest.mark.parametrize("gamma", [1e-4, 300])
def test_a_heat_bath_is_solved_at_any_friction(gamma):
    solution = fp.solve(fp.Problem(f"dx = v dt\ndv = (-4x(x^2 - 1) - 0.3 - {gamma} v) dt + sqrt({gamma}) dW"))
    x, v = solution.even_sample(2**15).T
    assert max(ks(x, WELLS), ks(v, stats.norm(0, 0.5**0.5))) < 0.006


@slow
def test_a_weak_damping_that_is_no_heat_bath_is_not_taken_for_one():
    """By averaging over a period, the energy of this Rayleigh oscillator has the density exp(−3(E − 2/3)²)."""
    x, v = fp.solve(fp.Problem("dx = v dt\ndv = (0.05(1 - v^2) v - x) dt + sqrt(0.025) dW")).even_sample(2**14).T
    assert ks((x * x + v * v) / 2, boltzmann(lambda energy: -3 * (energy - 2 / 3) ** 2, 0, 6)) < 0.025


def test_a_bead_in_a_vacuum_has_its_share_of_the_energy():
    parameters = {"kT": 4.8e-21, "m": 3e-18, "w": 3e5, "Q": 5e6}
    problem = fp.Problem("dx = v dt\ndv = (-w^2 x - w v/Q) dt + sqrt(2kT w/(Q m)) dW", parameters=parameters)
    assert fp.solve(problem).even_sample(2**14).var(0) == pytest.approx([4.8e-21 / 2.7e-7, 1.6e-3], rel=2e-3)


def test_a_neuron_that_restarts_has_its_steady_state():
    problem = line("(0.8 - x)/0.02", 2, domain={"x": {"high": 1, "boundary": "absorbing", "reset": 0}})
    x = np.linspace(-1, 1, 20_000)
    height = (x - 0.8) ** 2 / 0.08
    below = (np.exp(-height) * (np.exp(height) * (x > 0))[::-1].cumsum()[::-1]).cumsum()
    assert ks(fp.solve(problem).even_sample(2**14), lambda u: np.interp(u, x, below / below[-1])) < 0.004


@slow
def test_the_survivors_of_a_closing_bound():
    problem = line(0, t_end=3, initial={"mean": 0}, domain={"x": {"high": "1 - t/2", "boundary": "absorbing"}})
    solution = fp.solve(problem)
    for t in (0.3, 3):
        law = boltzmann(
            lambda x, t=t: np.log(-np.expm1(-2 * (1 - t / 2 - x) / t)) - x * x / (2 * t), -12, 0.9999 - t / 2
        )
        assert ks(solution.even_sample(2**14, t), law) < 0.01


@slow
def test_the_survivors_in_a_ball():
    samples = fp.solve(fp.Problem(dimension=3, drift=0, noise=1, stop="sum(x^2) > 1")).sample(50_000, seed=0)
    radii = np.linalg.norm(samples, axis=1)
    assert radii.max() < 1
    assert ks(radii, boltzmann(lambda r: np.log(r * np.sin(np.pi * r)), 1e-6, 1 - 1e-6)) < 0.015


@slow
@pytest.mark.parametrize("name", KNOWN)
def test_problems_with_known_answers(name):
    problem, draw = KNOWN[name]
    solution = fp.solve(problem)
    for t in [problem.t_end * share for share in (0.05, 0.43, 1)] if problem.t_end else [None]:
        views = Views(draw(np.random.default_rng(0), 50_000, t), problem.equation, t or 0)
        assert views.distance(solution.sample(50_000, t, 1)) < 0.022


@slow
def test_curved_valleys_in_six_dimensions():
    potential = " + ".join(f"a{i}^2/2 + 2(b{i} - a{i}^2)^2" for i in range(3))
    problem = fp.Problem(variables=[f"{kind}{i}" for i in range(3) for kind in "ab"], potential=potential, noise=2**0.5)
    x = fp.solve(problem, budget=2).sample(50_000, seed=0)
    energy = (x[:, ::2] ** 2 / 2 + 2 * (x[:, 1::2] - x[:, ::2] ** 2) ** 2).sum(1)
    assert ks(energy, stats.gamma(3)) < 0.02


@slow
def test_an_evolution_in_five_dimensions():
    problem = fp.Problem(dimension=5, drift="tanh(x)", noise=1, t_end=2, initial={"mean": 0.5})
    solution = fp.solve(problem, budget=1)
    for t in (0.1, 2):
        law = boltzmann(lambda x, t=t: np.log(np.cosh(x)) - (x - 0.5) ** 2 / (2 * t), -20, 20)
        assert ks(solution.sample(20_000, t, seed=0), law) < 0.012


@slow
def test_a_chain_of_angles():
    names = [f"p{i}" for i in range(4)]
    potential = "-2cos(p0 - p1) - 2cos(p1 - p2) - 2cos(p2 - p3)"
    problem = fp.Problem(variables=names, potential=potential, noise=1, domain=dict.fromkeys(names, TURN))
    bends = (np.diff(fp.solve(problem, budget=2).sample(30_000, seed=0)) + np.pi) % (2 * np.pi) - np.pi
    assert ks(bends, stats.vonmises(4)) < 0.015


@slow
def test_the_shares_of_deep_wells_with_a_current():
    """A current along the level lines of a potential leaves its Boltzmann law steady."""
    text = "dx = (-F + 2y) dt + sqrt(0.2) dW1\ndy = (-2y - F) dt + sqrt(0.2) dW2\nF = 4x(x^2 - 1) + 0.04"
    x = fp.solve(fp.Problem(text)).even_sample(2**14)[:, 0]
    assert ks(x, boltzmann(lambda x: -10 * ((x * x - 1) ** 2 + 0.04 * x), -2, 2)) < 0.02


def test_an_evolution_from_samples_starts_exactly_and_follows_the_answer():
    solution = fp.solve(line(0, t_end=1, initial=np.array([-1.0, 1.0, 1.0])))
    assert set(solution.sample(100, t=0).ravel()) == {-1, 1}
    for t in (0.03, 0.77):
        law = stats.norm(0, t**0.5)
        assert ks(solution.even_sample(2**14, t), lambda x, law=law: (law.cdf(x + 1) + 2 * law.cdf(x - 1)) / 3) < 0.012


@slow
def test_a_start_that_is_forgotten_quickly():
    solution = fp.solve(line("-300x", t_end=1, initial={"low": 1, "high": 2}))
    for t in (0.002, 0.01, 0.5):
        decay = np.exp(-300 * t)
        z = np.random.default_rng(0).standard_normal(100_000)
        truth = decay * np.linspace(1, 2, len(z)) + ((1 - decay**2) / 600) ** 0.5 * z
        assert stats.ks_2samp(solution.even_sample(2**14, t)[:, 0], truth).statistic < 0.015


@slow
def test_extinction_leaves_an_atom_on_the_wall():
    solution = fp.solve(line(0, "sqrt(x)", t_end=1, initial={"mean": 0.5}))
    for t in (0.4, 0.7, 1):
        assert (solution.even_sample(2**14, t) < 1e-12).mean() == pytest.approx(np.exp(-1 / t), abs=0.012)


@pytest.mark.parametrize("domain", [{}, pytest.param({"x": {"low": -50}}, marks=slow)], ids=["linear", "walled"])
def test_a_short_pulse_is_seen(domain):
    pulse = "500heaviside(t - 0.4321)*heaviside(0.4341 - t)"
    solution = fp.solve(line(pulse, t_end=1, initial={"mean": 0, "std": 1}, domain=domain))
    for t, mean in ((0.4, 0), (0.5, 1), (1, 1)):
        assert ks(solution.even_sample(2**14, t), stats.norm(mean, (1 + t) ** 0.5)) < 0.015


@slow
def test_a_variance_that_touches_zero_needs_no_declared_wall():
    text = "dS = sqrt(v) S dW1\ndv = 1.5(0.04 - v) dt + 0.5sqrt(v) (0.6 dW2 - 0.8 dW1)"
    solution = fp.solve(fp.Problem(text, t_end=1, initial={"mean": [100, 0.04]}))
    for t in (0.05, 0.3, 1):
        scale = 0.25 * (1 - np.exp(-1.5 * t)) / 6
        samples = solution.even_sample(2**15, t)
        assert samples.min() >= 0
        assert ks(samples[:, 1], stats.ncx2(0.96, 0.04 * np.exp(-1.5 * t) / scale, scale=scale)) < 0.015


@pytest.mark.parametrize(
    "text",
    [
        "dx = (y - x) dt + dW\ndy = (x - y) dt - dW",
        pytest.param("dx = (y - x) dt + sqrt(x y/2) dW\ndy = (x - y) dt - sqrt(x y/2) dW", marks=slow),
    ],
)
def test_a_conserved_sum_stays_exact(text):
    solution = fp.solve(fp.Problem(text, initial={"mean": [0.3, 0.7]}))
    samples = solution.even_sample(2**14)
    assert np.abs(samples.sum(1) - 1).max() < 1e-9
    assert ks(samples[:, 0], stats.beta(4, 4) if "sqrt" in text else stats.norm(0.5, 0.5)) < 0.015
    with pytest.raises(fp.ProblemError, match="no density"):
        solution.density([[0.5, 0.5]])


def test_hundreds_of_dimensions_keep_a_shared_noise():
    samples = fp.solve(fp.Problem(dimension=300, drift="-x + 0.9mean(x)", noise=1)).sample(5000, seed=0)
    assert samples.mean(1).var() * 300 == pytest.approx(5, rel=0.06)
    assert samples.var(0).mean() == pytest.approx(0.515, rel=0.01)


def test_a_narrow_bump_is_not_taken_for_a_linear_drift():
    solution = fp.solve(fp.Problem(variables="x", potential="(x - 40)^2/2 - exp(-2(x - 40)^2)", noise=2**0.5))
    law = boltzmann(lambda x: np.exp(-2 * (x - 40) ** 2) - (x - 40) ** 2 / 2, 33, 47)
    assert ks(solution.even_sample(2**14), law) < 0.004


@pytest.mark.parametrize(
    "problem",
    [line(0), line("x"), line("x^3"), line(1), line("tanh(x)"), fp.Problem("dx = v dt\ndv = -v dt + dW")],
)
def test_no_steady_state_is_refused_with_advice(problem):
    with pytest.raises(fp.ProblemError, match=r"no steady state.*t_end"):
        fp.solve(problem, budget=1)


def test_an_undefined_coefficient_is_explained():
    with pytest.raises(fp.ProblemError, match=r"drift.*log\(x\).*wall"):
        fp.solve(line("-log(x)"))


@pytest.mark.parametrize("problem", [line("-x"), line("x - x^3")])
@pytest.mark.parametrize("steps", [0, 3, 50])
def test_it_takes_exactly_the_steps_that_were_asked_for(problem, steps):
    trained = fp.solve(problem, steps=steps, sampler="invertible").trained
    assert trained.steps == len(trained.losses) == steps


@slow
def test_a_network_that_blows_up_backs_off_and_recovers():
    solution = fp.solve(fp.Problem(dimension=5, drift="-x^3", noise=1), learning_rate=3, steps=24, budget=1)
    assert ks(solution.sample(20_000, seed=0), boltzmann(lambda x: -(x**4) / 2, -4, 4)) < 0.03


def test_the_ring_is_right(solved):
    x, y = solved("ring").even_sample(2**16).T
    assert ks(np.hypot(x, y), RING_RADIUS) < 0.006


@slow
def test_a_start_with_sharp_edges_gets_no_false_peak_as_it_moves():
    solution = fp.solve(line("-300x", t_end=1, initial={"low": 1, "high": 2}))
    for t in (3e-4, 1e-3, 3e-3):
        shrunk = np.exp(-300 * t)
        blur = stats.norm(0, ((1 - shrunk**2) / 600) ** 0.5)
        x = np.linspace(0, 2.2, 2000)
        truth = (blur.cdf(x - shrunk) - blur.cdf(x - 2 * shrunk)) / shrunk
        assert solution.density(x, t=t)[truth < 1e-3].max() < 0.02
    assert solution.check().verdict == "accurate"


def test_a_narrow_well_far_away_breaks_the_symmetry_that_holds_near_the_origin():
    problem = fp.Problem(variables="x", potential="x^2/2 - 21exp(-8(x - 6)^2)", diffusion_tensor=2)
    x = np.linspace(-8, 8, 16_001)
    heights = np.exp(21 * np.exp(-8 * (x - 6) ** 2) - x * x / 2)
    share = (fp.solve(problem).even_sample(2**14) > 4).mean()
    assert share == pytest.approx(heights[x > 4].sum() / heights.sum(), abs=0.01)


@slow
def test_a_line_whose_paths_die_out_has_no_spike_in_its_tail():
    solution = fp.solve(fp.Problem("dx = sqrt(x) dW", t_end=1, initial={"mean": 0.5}))
    assert solution.density(np.linspace(0.1, 0.2, 50), 0.05).max() < solution.reference().density([0.22], 0.05)


@slow
def test_the_rings_family_is_accurate_where_the_ring_is_thinnest():
    ring = fp.Problem.preset("ring")
    assert fp.solve(ring, over=list(ring.values)).at(r0=3, omega=4, sigma=0.5).check().verdict == "accurate"


def test_a_drift_with_a_pole_is_not_taken_for_a_linear_one():
    """Bessel's process is the distance of a Brownian motion in three dimensions from the origin."""
    solution = fp.solve(line("1/x", t_end=2, initial={"mean": 1}))
    assert ks(solution.even_sample(2**14) ** 2, stats.ncx2(3, 1 / 2, scale=2)) < 0.01


@slow
def test_selection_between_two_quiet_walls_reaches_wrights_law():
    problem = line("0.2 - 0.5 x + 2 x (1 - x)", "sqrt(x (1 - x))", t_end=12, initial={"mean": 0.5})
    levels = (np.arange(2**14) + 0.5) / 2**14
    neutral = stats.beta(0.4, 0.6).ppf(levels)
    weights = np.exp(4 * neutral)
    assert (
        ks(fp.solve(problem).even_sample(2**14), lambda x: np.interp(x, neutral, weights.cumsum() / weights.sum()))
        < 0.012
    )


def test_a_law_between_two_poles_stays_between_them():
    solution = fp.solve(line("-tan(x)", initial={"mean": 0}))
    assert ks(2 * solution.even_sample(2**14), stats.cosine()) < 0.005


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_that_grows_exponentially_is_no_runaway(seed):
    law = boltzmann(lambda x: 2 * (1 + x) * np.exp(-x) - x, -5, 30)
    assert ks(fp.solve(line("-x", "exp(x/2)"), seed=seed).even_sample(2**14), law) < 0.01


def test_paths_that_diffuse_to_where_the_drift_is_undefined_are_not_said_to_run_away():
    with pytest.raises(fp.ProblemError, match="log"):
        fp.solve(line("-log(x)", initial={"mean": 1}))


@slow
def test_a_swimmer_gathers_at_the_walls_of_a_channel():
    walls = {"y": {"low": -1, "high": 1}, "a": TURN}
    assert fp.solve(fp.Problem("dy = sin(a) dt + 0.2 dW1; da = 0.7 dW2", domain=walls)).check().verdict == "accurate"

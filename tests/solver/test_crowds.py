"""Coefficients that depend on the population's own means."""

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths import ensemble
from fpexplorer.reference import Candidate, find_reference, judge
from fpexplorer.results.solution import Solution
from fpexplorer.settings import Settings
from fpexplorer.solver.tuned.run import TunedRun
from fpexplorer.training.solving import result_of
from tests.laws import boltzmann, ks

MAGNET = "dx = (x - x^3 - 0.5 (x - E[x])) dt + sqrt(0.4) dW"
MAGNETISATION = 0.6604  # m = ∫x exp(−5 (x⁴/4 − x²/4 − m x/2)) dx over its norm
CHOIR = "dx = K (E[sin(x)] cos(x) - E[cos(x)] sin(x)) dt + sqrt(2) dW; -pi < x < pi periodic"
ORDER = 0.83146  # r = I₁(4r)/I₀(4r)


def magnet(m):
    return boltzmann(lambda x: -5 * (x**4 / 4 - x * x / 4 - m * x / 2), -4, 4)


def verdict_on(problem, quantiles):
    def draw(count, _):
        return quantiles(np.random.default_rng(0).permutation(np.arange(0.5, count)) / count)[:, None]

    return judge(find_reference(problem.equation), Candidate(draw, draw)).verdict


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("start", [-0.2, 0.2])
def test_a_start_chooses_the_side(start, warm_start):
    solution = fp.solve(fp.Problem(MAGNET, initial={"mean": start}), warm_start=warm_start)
    assert ks(solution.even_sample(2**14), magnet(np.sign(start) * MAGNETISATION)) < 0.004
    assert not solution.trained.remarks


def test_with_no_start_it_leaves_the_unstable_state_and_says_that_it_chose(monkeypatch):
    monkeypatch.delattr(ensemble.Ensemble, "step")
    solution = fp.solve(fp.Problem.preset("kuramoto"), warm_start=False)
    assert abs(np.exp(1j * solution.even_sample(2**14)).mean()) == pytest.approx(ORDER, abs=0.003)
    assert "chose" in solution.trained.remarks[0]


@pytest.mark.parametrize(
    ("m", "start", "verdict"),
    [(1, None, "accurate"), (-1, None, "accurate"), (0, None, "inaccurate"), (-1, {"mean": 0.3}, "inaccurate")],
    ids=["one side", "the other", "the unstable state", "not the start's side"],
)
def test_the_verdict_allows_for_a_broken_symmetry_and_for_nothing_else(m, start, verdict):
    axis = np.linspace(-3, 3, 4001)
    levels = magnet(m * MAGNETISATION)(axis)
    assert verdict_on(fp.Problem(MAGNET, initial=start), lambda u: np.interp(u, levels, axis)) == verdict


def test_the_verdict_accepts_any_phase_but_not_the_even_spread():
    choir = fp.Problem.preset("kuramoto")
    axis = np.linspace(-np.pi, np.pi, 4001)
    levels = stats.vonmises(4 * ORDER).cdf(axis)
    assert verdict_on(choir, lambda u: (np.interp(u, levels, axis) + 2 + np.pi) % (2 * np.pi) - np.pi) == "accurate"
    assert verdict_on(choir, lambda u: 2 * np.pi * u - np.pi) == "inaccurate"


def test_a_linear_flock_needs_no_path(monkeypatch):
    monkeypatch.delattr(ensemble.Ensemble, "step")
    flock = fp.Problem("dx = (-x/2 - (x - E[x])) dt + dW", dimension=30, t_end=1, initial={"mean": 2})
    law = stats.norm(2 * np.exp(-0.2), (-np.expm1(-1.2) / 3) ** 0.5)
    assert ks(fp.solve(flock).even_sample(2**14, 0.4)[:, 7], law) < 0.002


@pytest.mark.parametrize("start", [{"mean": 0.5}, {"low": 0.4, "high": 0.6}], ids=["marched", "from paths"])
def test_an_evolution_follows_its_own_mean(start):
    """The mean obeys m′ = m(1 − m), whatever the shape."""
    problem = fp.Problem("dx = (E[x] (1 - E[x]) + E[x^3] - x^3) dt + 0.5 dW", t_end=2, initial=start)
    assert fp.solve(problem).even_sample(2**14).mean() == pytest.approx(1 / (1 + np.exp(-2)), abs=0.008)


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_march_does_not_let_a_strong_pull_towards_the_mean_hold_the_mean_back(warm_start):
    """The pull cancels in the mean, which obeys m′ = m(1 − m)."""
    text = "dx = (E[x] (1 - E[x]) + 8 (E[x] - x) + E[x^3] - x^3) dt + 0.5 dW"
    solution = fp.solve(fp.Problem(text, t_end=3, initial={"mean": 0.1}), warm_start=warm_start)
    assert solution.even_sample(2**14).mean() == pytest.approx(1 / (1 + 9 * np.exp(-3)), abs=0.005)


def test_a_linear_crowd_that_inhibits_itself_strongly_comes_to_rest():
    solution = fp.solve(fp.Problem("dx = (2 - x - 19 E[x]) dt + 0.5 dW"))
    assert ks(solution.even_sample(2**14), stats.norm(0.1, 0.125**0.5)) < 0.002


@pytest.mark.parametrize("fields", [{"warm_start": False}, {"dimension": 3}], ids=["by the weak form", "from paths"])
def test_a_crowd_that_inhibits_itself_strongly_comes_to_rest(fields):
    problem = fp.Problem("dx = (-x^3 - 60 E[x]) dt + dW", dimension=fields.get("dimension"), initial={"mean": 1})
    solution = fp.solve(problem, warm_start=fields.get("warm_start", True))
    assert ks(solution.even_sample(2**14)[:, 0], boltzmann(lambda x: -(x**4) / 2, -4, 4)) < 0.008


def test_a_fast_feedback_is_not_taken_for_a_runaway():
    stiff = fp.Problem("dx = (1 - x - 39 E[x]) dt + dW", t_end=6, initial={"mean": 2})
    assert ks(fp.solve(stiff).even_sample(2**14), stats.norm(1 / 40, 0.5**0.5)) < 0.002
    swinging = fp.Problem("dx = v dt; dv = (1 - x - 9 E[x] - 0.5 v) dt + dW")
    assert ks(fp.solve(swinging).even_sample(2**14)[:, 0], stats.norm(0.1, 1)) < 0.008


def test_a_start_chooses_the_phase_and_the_side_of_a_box():
    phases = fp.solve(fp.Problem(f"{CHOIR}; K = 4; x(0) = 2")).even_sample(2**14)
    assert np.angle(np.exp(1j * phases).mean()) == pytest.approx(2, abs=0.02)
    for start in (-0.3, 0.3):
        boxed = fp.solve(fp.Problem("dx = 5 E[x] dt + dW; -1 < x < 1", initial={"mean": start}))
        assert boxed.even_sample(2**14).mean() == pytest.approx(np.sign(start) * 0.8873, abs=0.005)  # coth(10m) − 1/10m


def test_passages_in_a_crowd_are_declined():
    with pytest.raises(fp.ProblemError, match="passages in a crowd"):
        fp.solve(fp.Problem(MAGNET + "; x < 2 absorbing"))


@pytest.mark.slow
def test_a_family_goes_through_the_phase_transition():
    family = fp.solve(fp.Problem.preset("kuramoto"), over=["K"])
    orders = [abs(np.exp(1j * family.at(K=K).even_sample(2**13)).mean()) for K in (1, 4)]
    assert orders == pytest.approx([0, ORDER], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("fields", "mean"), [({}, 2), ({"t_end": 1, "initial": {"mean": 0}}, -2 * np.expm1(-0.5))])
def test_the_papers_method_learns_through_the_crowds_mean(fields, mean):
    recipe = {"steps": 1000, "waves": 48, "batch": 512, "final_rate": 0, "draws": "even"}
    solution = fp.solve(fp.Problem("dx = (1 - x + E[x]/2) dt + dW", paper=recipe, **fields), method="paper")
    assert solution.even_sample(2**14).mean() == pytest.approx(mean, abs=0.08)


def choir(coupling):
    return fp.Problem(f"{CHOIR}; K = {coupling}")


def test_just_below_the_transition_the_order_dies_away():
    assert abs(np.exp(1j * fp.solve(choir(1.8)).even_sample(2**14)).mean()) < 0.02


def test_a_run_does_not_carry_on_from_a_state_that_has_turned_unstable():
    settings = Settings(warm_start=False)
    even = fp.solve(choir(1), warm_start=False).trained.sampler
    run = TunedRun(choir(4), settings, previous=even)
    for _ in run.advance():
        pass
    assert abs(np.exp(1j * Solution(result_of(run)).even_sample(2**14)).mean()) == pytest.approx(0.8315, abs=0.01)

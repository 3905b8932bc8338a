"""Noise that jumps: each term against its symbol, solutions against closed forms, and forgeries against the verdict."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths import ensemble
from fpexplorer.paths.jumping import jumped
from fpexplorer.reference import Candidate, find_reference, judge
from tests.laws import ks

SHOT = "dx = -x dt + J dN; N ~ Poisson(3); J ~ Exponential(0.5)"
ORIGIN = torch.zeros(1, 1, 1, dtype=torch.float64)


def after_jumps(problem, dt, count=40_000, start=0.0):
    x = torch.full((1, problem.equation.dimension, count), start, dtype=torch.float64)
    return jumped(problem.equation, x, 0.0, dt, torch.Generator().manual_seed(0))


@settings(max_examples=15)
@given(st.floats(0.6, 2), st.floats(0.3, 2))
def test_stable_draws_and_their_quadrature_both_have_the_stated_symbol(alpha, k):
    problem = fp.Problem(f"dx = -x dt + 0.7 dL; L ~ Stable({alpha})")
    symbol = -((0.7 * k) ** alpha)
    assert (k * after_jumps(problem, 0.5).x).cos().mean() == pytest.approx(np.exp(0.5 * symbol), abs=0.015)
    moves, rates = problem.equation.jumps[0].landings(ORIGIN, {}, torch.tensor(0.02), 2000)
    assert (rates * ((k * moves).cos() - 1)).sum() == pytest.approx(symbol, rel=0.02)


@pytest.mark.parametrize(
    ("mark", "transform"),
    [("Normal(1, 2)", np.exp(1j - 2)), ("Exponential(2)", 1 / (1 - 2j)), ("Uniform(0, 2)", np.expm1(2j) / 2j)],
)
def test_poisson_draws_and_their_quadrature_both_have_the_stated_symbol(mark, transform):
    problem = fp.Problem(f"dx = -x dt + J dN; N ~ Poisson(3); J ~ {mark}")
    symbol = 3 * (transform - 1)
    assert (1j * after_jumps(problem, 0.4).x).exp().mean().item() == pytest.approx(np.exp(0.4 * symbol), abs=0.012)
    moves, rates = problem.equation.jumps[0].landings(ORIGIN, {}, ORIGIN, 400)
    assert (rates * (1j * moves).expm1()).sum().item() == pytest.approx(symbol, abs=0.003)


def test_one_process_moves_two_variables_together_and_a_vector_has_one_for_each_coordinate():
    x, y = after_jumps(fp.Problem("dx = -x dt + dN; dy = -y dt - 2 dN; N ~ Poisson(1)"), 1.0).x[0]
    assert torch.equal(y, -2 * x)
    x, y = after_jumps(fp.Problem("dx = -x dt + dN; N ~ Poisson(1)", dimension=2), 1.0).x[0]
    assert [x.var(), np.corrcoef(x, y)[0, 1]] == pytest.approx([1, 0], abs=0.03)


def test_a_jump_across_a_wall_is_mirrored_or_is_an_exit():
    text = "dx = dt - 3 dN; N ~ Poisson(0.1); x(0) = 1; x > 0"
    assert after_jumps(fp.Problem(text), 0.1, start=1.0).x.unique().tolist() == [1, 2]
    x, exits = after_jumps(fp.Problem(text + " absorbing"), 5.0, start=1.0)
    assert x[exits != 0].unique().tolist() == [-2]
    assert exits.double().mean() == pytest.approx(-np.expm1(-0.5), abs=0.01)


def test_a_wall_that_jumps_cross_is_not_taken_for_a_natural_one():
    price = "dS = 0.2 S dW + {} dN; N ~ Poisson(1); S(0) = 1; 0 < t < 1"
    assert fp.Problem(price.format("(-0.5) S")).equation.domain.bounded
    assert not fp.Problem(price.format("(-0.5)")).equation.domain.bounded


@pytest.mark.parametrize(("rest", "side"), [(0, 1), (0, -1), (-70, 1), (0.3, 1)])
def test_a_wall_that_only_jumps_lead_away_from_is_a_natural_one(rest, side):
    """Bursts that are as rare as the decay give an exponential law, whose density is highest at the wall."""
    solution = fp.solve(fp.Problem(f"dx = ({rest} - x) dt + ({side}) J dN; N ~ Poisson(1); J ~ Exponential(1)"))
    x = np.geomspace(0.01, 3, 40)
    assert solution.density(rest + side * x) == pytest.approx(np.exp(-x), rel=0.03)
    assert (side * (solution.even_sample(2**14) - rest)).min() >= 0


def test_a_reset_onto_a_wall_with_no_noise_is_solved():
    """The time since the last event is exponential."""
    assert ks(fp.solve(fp.Problem("dx = dt - x dN; N ~ Poisson(1)")).even_sample(2**14), stats.expon()) < 0.003


def test_simulated_resets_come_at_any_time_within_a_step():
    problem = fp.Problem("dx = dt - x dN; N ~ Poisson(1)", t_end=8, initial={"mean": 0})
    paths = ensemble.Ensemble(problem.equation, ORIGIN.repeat(1, 1, 70_000), torch.Generator().manual_seed(0))
    for _ in range(80):
        paths.step(0.1)
    assert ks(paths.x.flatten().numpy(), stats.expon()) < 0.006


def test_a_rest_that_another_jump_passes_is_no_wall():
    problem = fp.Problem("dx = (1 - x) dt + dN - x/2 dM; N ~ Poisson(1); M ~ Poisson(1)")
    assert problem.equation.domain.low.item() == 0


@pytest.mark.slow
def test_far_flights_that_a_steep_well_pulls_back_leave_no_false_peak():
    problem = fp.Problem("dx = (x - x^3) dt + 0.5 dL; L ~ Stable(1.3)", t_end=3, initial={"mean": 0.5})
    assert fp.solve(problem).check().verdict == "accurate"


def test_shot_noise_has_a_gamma_law():
    solution = fp.solve(fp.Problem(SHOT))
    assert ks(solution.even_sample(2**14), stats.gamma(3, scale=0.5)) < 0.008
    assert ks(solution.reference().source.cloud(0.0), stats.gamma(3, scale=0.5)) < 0.001


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_flight_has_two_peaks_in_one_well_and_needs_no_path(monkeypatch, warm_start):
    monkeypatch.delattr(ensemble.Ensemble, "step")
    x = np.linspace(-3, 3, 25)
    solution = fp.solve(fp.Problem.preset("levy-flight"), warm_start=warm_start)
    assert solution.density(x) == pytest.approx(1 / (np.pi * (1 - x**2 + x**4)), rel=0.05)


def test_a_rate_that_depends_on_the_state_is_checked_on_a_grid():
    solution = fp.solve(fp.Problem("dx = -x dt + 0.5 dW + dN; N ~ Poisson(max(2 + x/2, 0))"))
    assert (solution.check().verdict, solution.check().reference) == ("accurate", "grid")
    assert solution.reference().expect("(x - 4)^2").value == pytest.approx(4.25, abs=0.04)


def test_a_flight_in_time_and_its_reference_follow_cauchys_law():
    solution = fp.solve(fp.Problem("dx = -x dt + dL; L ~ Stable(1); x(0) = 2; 0 < t < 2"), budget=2)
    law = stats.cauchy(2 * np.exp(-0.7), -np.expm1(-0.7))
    assert ks(solution.even_sample(2**14, 0.7), law) < 0.015
    assert ks(solution.reference().source.cloud(0.35), law) < 0.001


@pytest.mark.parametrize(
    ("text", "forgery"),
    [
        ("dx = -x dt + dW + 2 dN; N ~ Poisson(0.1)", stats.norm(0, 0.5**0.5)),
        ("dx = -x dt + dL; L ~ Stable(1)", stats.t(3, scale=1 / stats.t(3).ppf(0.75))),
    ],
    ids=["a missing jump", "the right quartiles and a wrong tail"],
)
def test_the_verdict_catches_a_forgery(text, forgery):
    def draw(count, _):
        return forgery.ppf(np.random.default_rng(0).permutation(np.arange(0.5, count)) / count)[:, None]

    assert judge(find_reference(fp.Problem(text).equation), Candidate(draw, draw)).verdict == "inaccurate"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dn = dB - dD; B ~ Poisson(5); D ~ Poisson(max(n, 0)); n(0) = 0", "atoms"),
        ("dx = -x dt + dW + dN; N ~ Poisson(x)", "negative"),
    ],
)
def test_what_has_no_answer_is_refused_with_the_reason(text, words):
    with pytest.raises(fp.ProblemError, match=words):
        fp.solve(fp.Problem(text))


@pytest.mark.slow
def test_a_family_of_jumps_is_saved_and_follows_its_rate(tmp_path):
    problem = fp.Problem(SHOT.replace("(3)", "(r)"), parameters={"r": {"value": 3, "min": 2, "max": 5}})
    fp.solve(problem, over=["r"], budget=2).save(tmp_path / "shot.fpx")
    assert ks(fp.load(tmp_path / "shot.fpx").at(r=4.2).even_sample(2**14), stats.gamma(4.2, scale=0.5)) < 0.015


@pytest.mark.slow
def test_the_papers_method_learns_jumps():
    recipe = {"steps": 1200, "waves": 48, "batch": 512, "final_rate": 0, "draws": "even"}
    solution = fp.solve(fp.Problem(SHOT, paper=recipe), method="paper")
    assert ks(solution.even_sample(2**14), stats.gamma(3, scale=0.5)) < 0.04


@pytest.mark.slow
def test_mertons_price_keeps_its_mean_and_is_accurate():
    solution = fp.solve(fp.Problem.preset("merton"))
    assert solution.even_sample(2**15).mean() == pytest.approx(1, abs=0.005)
    assert solution.check().verdict == "accurate"


@pytest.mark.slow
def test_flights_in_ten_variables_are_right_at_every_time():
    problem = fp.Problem("dx = -x dt + dL; L ~ Stable(1.5)", dimension=10, t_end=1, initial={"mean": 1})
    assert fp.solve(problem).check().verdict == "accurate"

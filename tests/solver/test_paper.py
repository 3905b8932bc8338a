import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.settings import Settings
from fpexplorer.solver import paper
from fpexplorer.solver.paper import training
from fpexplorer.solver.paper.draws import Draws
from tests.laws import ks, line


@pytest.mark.parametrize(("base", "bar"), [("gaussian", 0.025), ("uniform", 0.08)])
def test_fixed_waves_learn_the_gaussian(base, bar):
    problem = fp.Problem.preset("ou-1d")
    problem.paper["base"] = base
    solution = fp.solve(problem, method="paper", steps=1200)
    assert ks(solution.sample(50_000, seed=0), stats.norm(2, 1)) < bar


def test_an_evolution_can_narrow_and_moves_the_right_way():
    """The printed sign would move it away, and the printed map could only add variance."""
    problem = line(
        "-x", 0.3, t_end=1, initial={"mean": 2, "std": 1}, paper={"waves": 50, "batch": 400, "boundary_batch": 400}
    )
    end = fp.solve(problem, method="paper", steps=800).sample(20_000, seed=0)
    assert end.mean() == pytest.approx(2 / np.e, abs=0.1)
    assert end.std() == pytest.approx(0.417, abs=0.1)


def test_the_waves_follow_their_schedule(monkeypatch):
    kinds, update = [], paper.PaperRun._update
    monkeypatch.setattr(paper.PaperRun, "_update", lambda run, o: kinds.append(type(o).__name__[0]) or update(run, o))
    fp.solve(line("-x", paper={"ascents": 3, "ascent_every": 2, "ascents_between": 1}), method="paper", steps=3)
    assert "".join(kinds) == "SSSASASSSA"


@pytest.mark.parametrize("noise", [1, "1 + x^2/9"])
@pytest.mark.parametrize("span", [{}, {"t_end": 1, "initial": {"mean": 2, "std": 1}}])
def test_the_fast_sine_takes_the_same_steps_as_any_other_profile(noise, span):
    problems = [line("-x", noise, paper={"profile": profile, "batch": 100}, **span) for profile in ("sin", "1*sin(u)")]
    fast, plain = (fp.solve(problem, method="paper", steps=5).sample(100, seed=0) for problem in problems)
    assert np.allclose(fast, plain, atol=1e-3)


def test_the_schedules_follow_the_run():
    recipe = line("-x", paper={"final_rate": 0, "cooling": 9}).model.recipe
    assert [recipe.heat(share) for share in (0, 0.1, 0.375, 0.65, 1)] == pytest.approx([9, 9, 5, 1, 1])
    assert recipe.rate_share(0.75) == 0.25
    plain = line("-x").model.recipe
    assert (plain.heat(0), plain.rate_share(1), plain.wave_deviation) == (1, 1, 1)


def test_a_run_shows_the_waves_that_made_its_loss():
    run = paper.PaperRun(line("-x", paper={"wave_deviation": 3}), Settings(method="paper", steps=2))
    list(run.advance())
    adversary = run.adversary()
    vectors = np.diff(adversary.phases(np.array([[0.0], [1.0]])))
    assert vectors.shape == (200, 1)
    assert vectors.std() == pytest.approx(3, rel=0.15)
    assert np.square(adversary.coefficients).sum() / 200 == pytest.approx(run.losses()[-1], rel=1e-5)


def test_absorption_is_declined_with_the_reason():
    with pytest.raises(fp.ProblemError, match="cannot absorb"):
        paper.PaperRun(fp.Problem.preset("kramers"), Settings(method="paper"))


def test_waves_in_chunks_give_the_same_steps(monkeypatch):
    problem = line("-x", "1 + x^2/9", t_end=1, initial={"mean": 2, "std": 1})
    whole = fp.solve(problem, method="paper", steps=5).sample(100, seed=0)
    monkeypatch.setattr(training, "CHUNK_VALUES", 30_000)
    assert np.allclose(fp.solve(problem, method="paper", steps=5).sample(100, seed=0), whole, atol=1e-3)


@pytest.mark.parametrize(("draws", "least", "most"), [("independent", 0.02, 0.05), ("even", 0, 0.004)])
def test_an_even_batch_has_the_same_law_and_a_steadier_mean(draws, least, most):
    recipe = line("-x", paper={"draws": draws}).model.recipe
    source = Draws(recipe, 1, torch.Generator().manual_seed(0), torch.device("cpu"))
    batches = np.stack([(source.for_starts(1000) + source.for_network(1000)[:1]).numpy()[0] for _ in range(50)])
    assert ks(batches.ravel(), stats.norm(0, 2**0.5)) < 0.008
    assert least < batches.mean(1).std() / 2**0.5 < most


def test_a_sharp_start_fills_both_wells():
    x = fp.solve(fp.Problem.preset("double-well-1d"), method="paper", steps=600).sample(20_000, seed=0)
    assert min(np.mean(x < -0.5), np.mean(x > 0.5)) > 0.35


def test_quick_waves_see_the_early_times():
    solution = fp.solve(fp.Problem.preset("ou-1d-transient"), method="paper", steps=500)
    decay = np.exp(-0.05)
    law = stats.norm(3 * decay, (0.25 * decay**2 + (1 - decay**2) / 2) ** 0.5)
    assert ks(solution.sample(50_000, t=0.05, seed=0), law) < 0.025


def test_two_batches_that_happen_to_be_equal_give_the_square_of_one(monkeypatch):
    noise = torch.randn(2, 1000, generator=torch.Generator().manual_seed(0))
    counts = []
    monkeypatch.setattr(Draws, "for_network", lambda _, count: counts.append(count) or noise)
    problems = [line("-x", paper={"ascents": 0, "square": square}) for square in ("one batch", "two batches")]
    one, two = (fp.solve(problem, method="paper", steps=5).sample(100, seed=0) for problem in problems)
    assert np.allclose(one, two, atol=1e-4)
    assert len(counts) == 5 + 2 * 5

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from fpexplorer.solver import paper
from tests.laws import ks, line


def test_fixed_waves_and_a_uniform_base_learn_the_gaussian():
    solution = fp.solve(fp.Problem.preset("ou-1d"), method="paper", steps=1500)
    assert ks(solution.sample(50_000, seed=0), stats.norm(2, 1)) < 0.08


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


def test_waves_in_chunks_give_the_same_steps(monkeypatch):
    problem = line("-x", "1 + x^2/9", t_end=1, initial={"mean": 2, "std": 1})
    whole = fp.solve(problem, method="paper", steps=5).sample(100, seed=0)
    monkeypatch.setattr(paper, "CHUNK_VALUES", 30_000)
    assert np.allclose(fp.solve(problem, method="paper", steps=5).sample(100, seed=0), whole, atol=1e-3)

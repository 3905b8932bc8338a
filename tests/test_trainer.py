import threading
import time

import numpy as np
import pytest
import torch

import fpexplorer as fp
from fpexplorer.solver.fitting import Fitting
from tests.laws import line


def test_a_watched_run_gives_the_unwatched_result(solved):
    state = torch.get_rng_state()
    with fp.Trainer(fp.Problem.preset("ou-1d")) as trainer:
        for _ in range(3):
            trainer.step()
        assert len(trainer.losses) == 3
        trainer.start()
        time.sleep(0.2)
        trainer.pause()
        trainer.solution.sample(100)
        trainer.start()
        assert trainer.wait(120)
        assert trainer.state == "finished"
    assert np.array_equal(trainer.solution.sample(100, seed=0), solved("ou-1d").sample(100, seed=0))
    assert torch.equal(torch.get_rng_state(), state)


def test_pause_holds_reset_forgets_and_close_frees_the_thread():
    before = set(threading.enumerate())
    trainer = fp.Trainer(line("-x"), steps=10**6)
    trainer.step()
    trainer.start()
    time.sleep(0.3)
    trainer.pause()
    held = len(trainer.losses)
    time.sleep(0.3)
    trainer.step()
    assert (trainer.state, len(trainer.losses)) == ("paused", held + 1)
    trainer.reset()
    assert trainer.solution is None
    trainer.start()
    trainer.close()
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()
    with pytest.raises(fp.ProblemError, match="closed"):
        trainer.start()


def test_a_new_problem_carries_on_from_the_sampler():
    with fp.Trainer(fp.Problem.preset("ou-1d")) as trainer:
        trainer.start()
        trainer.wait()
        first = len(trainer.losses)
        trainer.problem = trainer.problem.at(sigma=1.7)
        trainer.wait()
    assert len(trainer.losses) < first / 2
    assert trainer.solution.sample(50_000, seed=0).std() == pytest.approx(1.7 / 2**0.5, rel=0.02)


def test_an_exception_stops_the_run_and_keeps_the_last_good_state(monkeypatch):
    with fp.Trainer(line("-x")) as trainer:
        trainer.step()
        good = trainer.solution
        monkeypatch.setattr(Fitting, "step", lambda *_: 1 / 0)
        trainer.start()
        trainer.wait()
        assert (trainer.state, trainer.solution) == ("failed", good)
        assert "ZeroDivisionError" in trainer.message


def test_a_nan_stops_the_run_and_keeps_the_last_good_state():
    with fp.Trainer(line("-sqrt(x)"), method="paper") as trainer:
        trainer.start()
        trainer.wait()
        assert trainer.state == "failed"
        assert "NaN" in trainer.message
    assert np.isfinite(trainer.solution.sample(100)).all()

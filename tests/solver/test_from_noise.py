"""With warm_start=False the weak form does all the work."""

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths import ensemble, resting
from tests.laws import RING_RADIUS, TURN, boltzmann, ks, line


@pytest.fixture(autouse=True)
def no_paths(monkeypatch):
    def refuse(*_):
        raise AssertionError("a path was simulated")

    monkeypatch.setattr(ensemble.Ensemble, "step", refuse)
    monkeypatch.setattr(resting, "_at_rest", refuse)


def test_the_default_does_simulate_so_the_guard_can_fail():
    with pytest.raises(AssertionError, match="a path was simulated"):
        fp.solve(line("x - x^3"))


def solved(problem):
    solution = fp.solve(problem, warm_start=False)
    losses = solution.trained.losses
    assert len(losses) >= 30
    assert losses[-1] < 1e-2 * losses[:5].max()  # a march ends on its mean loss, which ranges over decades by seed
    assert solution.trained.adversary is not None
    assert not solution.trained.remarks
    return solution


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (line("2 - x", 2**0.5), stats.norm(2, 1)),
        (line("-4x(x^2 - 1) - 0.15", 0.6), boltzmann(lambda x: -2 * ((x * x - 1) ** 2 + 0.15 * x) / 0.36, -3, 3)),
        (line("-4x(x^2 - 1) - 0.03", 0.2), boltzmann(lambda x: -50 * ((x * x - 1) ** 2 + 0.03 * x), -2, 2)),
        (line("2(1 - x)", "sqrt(x)"), stats.gamma(4, scale=0.25)),
        (line(-2, domain={"x": {"low": 0, "high": 1}}), stats.truncexpon(4, scale=0.25)),
        (line("-sin(x)", domain={"x": TURN}), boltzmann(lambda x: 2 * np.cos(x), 0, 2 * np.pi)),
        (line(0, domain={"x": {"low": 0, "high": 1, "boundary": "absorbing"}}), lambda x: np.sin(np.pi * x / 2) ** 2),
    ],
    ids=["linear", "tilted wells", "deep wells", "a quiet wall", "two walls", "an angle", "survivors"],
)
def test_steady_states(problem, law):
    assert ks(solved(problem).even_sample(2**14), law) < 0.003


def test_a_blob_becomes_the_ring():
    ring = fp.Problem.preset("ring")
    assert ks(np.hypot(*fp.solve(ring, warm_start=False, steps=0).even_sample(4096).T), RING_RADIUS) > 0.4
    x, y = solved(ring).even_sample(2**16).T
    assert ks(np.hypot(x, y), RING_RADIUS) < 0.008
    assert ks(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi)) < 0.008


def test_one_peak_splits_in_time():
    solution = solved(line("tanh(x)", t_end=5, initial={"mean": 0.5}))
    for t in (0.002, 0.37, 5):
        law = boltzmann(lambda x, t=t: np.log(np.cosh(x)) - (x - 0.5) ** 2 / (2 * t), -20, 20)
        assert ks(solution.even_sample(2**14, t), law) < 0.005


def test_a_hundred_coupled_variables_relax():
    problem = fp.Problem(dimension=100, drift="-x - 2(x - mean(x))", noise=1, t_end=1, initial={"mean": 2, "std": 0.25})
    centre = solved(problem).sample(20_000, t=0.43, seed=0).mean(1)
    decay = np.exp(-0.43)
    assert ks(centre, stats.norm(2 * decay, (decay**2 / 16 + (1 - decay**2) / 2) ** 0.5 / 10)) < 0.012


def test_what_it_cannot_settle_it_says_and_points_to_the_default():
    problem = fp.Problem(dimension=3, drift="x - x^3", noise=1, domain={"x1": {"low": 0}})
    solution = fp.solve(problem, warm_start=False)
    assert "warm_start=True" in " ".join(solution.trained.remarks)
    assert solution.sample(1000, seed=0)[:, 0].min() >= 0


@pytest.mark.slow
def test_a_blob_contracts_into_two_narrow_wells_far_apart():
    problem = fp.Problem(variables=["x", "y"], potential="2(x^2 - 2)^2 + 10(y - x/2)^2", noise=0.45)
    x = solved(problem).even_sample(2**15)[:, 0]
    assert ks(x, boltzmann(lambda x: -4 * (x * x - 2) ** 2 / 0.45**2, -2, 2)) < 0.01

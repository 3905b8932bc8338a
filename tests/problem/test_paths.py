import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.problem import paths, timeline
from fpexplorer.problem.forcing import abrupt_times
from fpexplorer.problem.problem import equation_of
from tests.laws import ks, line

POINT = {"mean": 0, "std": 0}


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(("drift", "wall"), [(-1, {"low": 0}), (1, {"high": 0})])
def test_long_steps_keep_the_law_against_a_wall(drift, wall):
    equation, law, random = equation_of(line(drift, domain={"x": wall})), stats.expon(scale=0.5), seeded()
    x = torch.from_numpy(-drift * law.rvs(100_000, random_state=0))[None, None]
    for _ in range(10):
        x = paths.step(equation, x, 0.0, 0.16, 0.4 * paths.gaussian(x.shape, random), torch.ones(1, 1, 1))
    assert ks(-drift * x.numpy(), law) < 0.007


def test_paths_come_home_from_a_very_steep_slope():
    potential = "exp(0.7(x + 1)^2 + 0.6(x + 1)(y - 1) + 0.7(y - 1)^2)"
    equation, random = equation_of(fp.Problem(variables=["x", "y"], potential=potential, noise=1)), seeded()
    x = 3 * paths.gaussian((1, 2, 1024), random)
    for _ in range(20):
        x = paths.step(equation, x, 0.0, 0.01, 0.1 * paths.gaussian(x.shape, random), torch.ones(1, 2, 1))
    assert x.abs().max() < 5


def test_a_start_in_a_corner_where_the_noise_vanishes_takes_few_steps():
    walls = {"m": {"low": 0}, "p": {"low": 0}}
    noise = ["sqrt(10 + m)", "sqrt(5m + p)"]
    problem = fp.Problem(
        variables=["m", "p"], drift=["10 - m", "5m - p"], noise=noise, t_end=3, initial=POINT, domain=walls
    )
    assert len(timeline.time_grid(equation_of(problem), 1, seeded(), 32_768)) < 1500


def test_only_the_steps_of_a_transient_are_refined():
    problem = line("-x", 0.01, t_end=100, initial={"mean": 50, "std": 0})
    times = timeline.time_grid(equation_of(problem), 1, seeded(), 32_768)
    assert np.diff(times[times > 50]).min() > 4 * np.diff(times[times < 5]).max()


def test_a_jump_in_time_is_pinned_down_and_a_gentle_forcing_is_not():
    jumps = abrupt_times(equation_of(line("-x", "1 + heaviside(t - 0.7)", t_end=3, initial=POINT)))
    assert np.sort(np.abs(jumps - 0.7))[1] < 1e-4
    assert len(jumps) < 30
    assert len(abrupt_times(equation_of(line("sin(1e9t)", t_end=3, initial=POINT)))) < 2100
    assert not len(abrupt_times(equation_of(line("cos(4t) - x", t_end=3, initial=POINT))))

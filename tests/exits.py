"""Walls, starts and closed forms that the tests of passages share."""

import numpy as np
from scipy import integrate

import fpexplorer as fp
from fpexplorer.passages.best import BestPassages
from fpexplorer.results.absorption import at_stops

POINT = {"mean": 0, "std": 0}


def absorbing(**keys):
    return {"x": {"boundary": "absorbing", **keys}}


STRIP = {"domain": absorbing(low=-1, high=1)}
TO_ONE = {"domain": absorbing(high=1)}
CIRCLE = {"domain": {"x": {"low": "-pi", "high": "pi", "boundary": "periodic"}}}


def mean_time(potential, variance, start, end):
    x = np.linspace(-2, end, 100_001)
    below = integrate.cumulative_trapezoid(np.exp(-2 * potential(x) / variance), x, initial=0)
    return 2 / variance * np.trapezoid((np.exp(2 * potential(x) / variance) * below)[x >= start], x[x >= start])


def shot_interval(threshold):
    return 0.5 + integrate.quad(lambda u: (1 - 0.2 * u) * np.expm1(threshold * u) / u, 0, 5)[0]


SHOT_NOISE = "dx = -x dt + J dN; N ~ Poisson(2); J ~ Exponential(0.2)"
SHOT_INTERVAL = shot_interval(1)


def untrained(equations, start=None, **keys):
    return fp.solve(fp.Problem(equations, **keys | ({} if start is None else {"initial": {"mean": start}})), steps=0)


def covers(estimate, truth, within):
    return abs(estimate[0] - truth) <= 4 * estimate[1] <= 4 * within


def needs_no_path(equations, start, keys, truths):
    problem = fp.Problem(equations, initial={"mean": start}, **keys)
    law = BestPassages(problem.equation, 0).law
    assert not law.simulated
    for formula, truth in truths.items():
        assert covers(law.mean(at_stops(problem, formula)), truth, 0.002 * truth), formula

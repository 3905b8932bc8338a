"""Walls, starts and closed forms that the tests of passages share."""

import numpy as np
from scipy import integrate

import fpexplorer as fp

POINT = {"mean": 0, "std": 0}


def absorbing(**keys):
    return {"x": {"boundary": "absorbing", **keys}}


STRIP = {"domain": absorbing(low=-1, high=1)}
TO_ONE = {"domain": absorbing(high=1)}


def mean_time(potential, variance, start, end):
    x = np.linspace(-2, end, 100_001)
    below = integrate.cumulative_trapezoid(np.exp(-2 * potential(x) / variance), x, initial=0)
    return 2 / variance * np.trapezoid((np.exp(2 * potential(x) / variance) * below)[x >= start], x[x >= start])


def untrained(equations, start=None, **keys):
    return fp.solve(fp.Problem(equations, **keys | ({} if start is None else {"initial": {"mean": start}})), steps=0)


def covers(estimate, truth, within):
    return abs(estimate[0] - truth) <= 4 * estimate[1] <= 4 * within

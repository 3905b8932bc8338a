"""A window that travels with the paths while weak noise keeps them together, and no exit is near.

A fixed mesh would have to resolve their narrow front all along its way. Within the window it stands still, so the work
does not grow as the noise weakens. The window follows the linear noise approximation,

    m′ = b(m),    v′ = 2 b′(m) v + 2 D(m),

which only places the mesh. The chain in it has the true coefficients, and any path that gets out is noticed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from scipy.integrate import solve_ivp

from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.stop_ends import INSTANT, SCANNED_TIMES, TABULATED_TIMES, Span
from fpexplorer.passages.stretch import SIDES, End, Stretch

REACH = 8.0  # in standard deviations, from the mean to either end
LEAST_VARIANCE = 0.01  # of the last one. It is added to all, since a start may be a point
LEAST_TRAVEL = 16.0  # in standard deviations. A fixed mesh copes with a shorter way
LONGEST = 50.0  # without t_end, the mean is followed for so many times what its first speed needs to cross the core
MOST_EVALUATIONS = 2000  # of the drift, which a stiff or a rough one would exceed
MOMENT_TOLERANCE = 1e-8  # so the window is in place for a front as narrow as 10⁻⁶ of the core


def moments(stretch: Stretch, mean: float, variance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, means and variances, until the paths come near an exit or the span ends."""
    span = stretch.span
    nudges = 1e-6 * stretch.length * np.array([-1, 0, 1])
    evaluations = count()

    def change(t: float, state: np.ndarray) -> list[float]:
        drift, diffusion = stretch.coefficients(state[0] + nudges, float(t))
        if next(evaluations) > MOST_EVALUATIONS or not np.isfinite(drift[1] + diffusion[1]):
            raise Unsuited
        slope = np.nan_to_num((drift[2] - drift[0]) / np.ptp(nudges))
        return [drift[1], 2 * slope * state[1] + 2 * diffusion[1]]

    def room(t: float, state: np.ndarray) -> float:
        gaps = [
            side * (state[0] - end.place_at(np.array([t]))[0])
            for side, end in zip(SIDES, stretch.ends, strict=True)
            if end.leaks
        ]
        return np.nan_to_num(min(gaps, default=stretch.length)) - REACH * abs(state[1]) ** 0.5

    room.terminal = True  # type: ignore[attr-defined]
    start = np.array([mean, variance])
    last = LONGEST * stretch.length / abs(change(span.first, start)[0]) if span.endless else span.last
    if not (np.isfinite(last) and room(span.first, start) > 0):
        raise Unsuited
    tolerances = MOMENT_TOLERANCE * np.array([stretch.length, MOMENT_TOLERANCE * 1e2 * stretch.length**2])
    options = {"rtol": MOMENT_TOLERANCE, "atol": tolerances, "max_step": last / SCANNED_TIMES}
    found = solve_ivp(change, (span.first, last), start, dense_output=True, events=room, **options)
    if not found.success or (span.endless and found.t[-1] == last):
        raise Unsuited
    times = np.linspace(span.first, found.t[-1], TABULATED_TIMES)
    means, variances = found.sol(times)
    return times, means, variances


def window_in(stretch: Stretch, x: np.ndarray, weights: np.ndarray) -> Stretch:
    """For paths that start at these points, and for the first part of the span. It is refused if it would not pay."""
    if stretch.equation.jumps or not stretch.holds(x).all():
        raise Unsuited
    x = stretch.unrolled(x)
    mean = float(weights @ x)
    times, means, variances = moments(stretch, mean, float(weights @ (x - mean) ** 2))
    deviations = np.sqrt(variances + LEAST_VARIANCE * variances[-1])
    way = np.diff(means - stretch.placed(np.array([mean]), times)[:, 0])
    if not LEAST_TRAVEL < np.abs(way / deviations[1:]).sum() < np.inf:
        raise Unsuited
    ends = []
    for side, end in zip(SIDES, stretch.ends, strict=True):
        wanted = means - side * REACH * deviations
        places = side * np.maximum(side * wanted, side * end.place_at(times))
        reflects = not end.leaks and bool((places != wanted).any())
        course: Callable = partial(np.interp, xp=times, fp=places)
        ends.append(End(places[0], leaks=not reflects, wall=end.wall if reflects else None, course=course))
    span = stretch.span if times[-1] == stretch.span.last else Span(times[0], times[-1] * (1 - INSTANT))
    window = replace(stretch, span=span, ends=ends, length=ends[1].place - ends[0].place)
    if not window.holds(x).all():
        raise Unsuited
    return window

"""A window that travels with the paths while weak noise keeps them together, and no exit is near.

A fixed mesh would have to resolve their narrow front all along its way. Within the window it stands still, so the work
does not grow as the noise weakens. It also keeps an exit that comes from afar from dragging the mesh past the paths.
The window follows the linear noise approximation,

    m′ = b(m),    v′ = 2 b′(m) v + 2 D(m),

which only places the mesh. The chain in it has the true coefficients, and any path that gets out is noticed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
from scipy.integrate import solve_ivp

from fpexplorer.passages.chain import LOST, Unsuited
from fpexplorer.passages.spans import INSTANT, TABULATED_TIMES, Span
from fpexplorer.passages.stop_ends import SCANNED_TIMES
from fpexplorer.passages.stretch import SIDES, End, Stretch

REACHES = (8.0, 32.0)  # in standard deviations, from the mean to either end: at first, and for a law with long tails
LEAST_VARIANCE = 0.01  # of the last one. It is added to all, since a start may be a point
LEAST_TRAVEL = 16.0  # in standard deviations. A fixed mesh copes with a shorter way
LONGEST = 50.0  # without t_end, the mean is followed for so many times what its first speed needs to cross the core
MOST_EVALUATIONS = 2000  # of the drift, which a stiff or a rough one would exceed
MOMENT_TOLERANCE = 1e-8  # so the window is in place for a front as narrow as 10⁻⁶ of the core


def moments(
    stretch: Stretch, mean: float, variance: float, reach: float | None = 0.0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, means and variances, until the span ends or, given a `reach`, an exit is within so many deviations."""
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
        if reach is None:
            return stretch.length
        gaps = [
            side * (state[0] - end.place_at(np.array([t]))[0])
            for side, end in zip(SIDES, stretch.ends, strict=True)
            if end.leaks
        ]
        return np.nan_to_num(min(gaps, default=stretch.length)) - reach * abs(state[1]) ** 0.5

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


def _window_end(end: End, side: int, times: np.ndarray, wanted: np.ndarray) -> End:
    """At the `wanted` places, or at the stretch's own end where that is nearer."""
    places = side * np.maximum(side * wanted, side * end.place_at(times))
    course: Callable = partial(np.interp, xp=times, fp=places)
    if (places == wanted)[:-1].all():
        return End(places[0], leaks=True, course=course)
    short_of_exit: Callable = partial(np.interp, xp=times, fp=places == wanted)
    return end._replace(place=places[0], open=False, course=course, short_of_exit=short_of_exit)


def window_in(stretch: Stretch, x: np.ndarray, weights: np.ndarray, reach: float) -> Stretch:
    """For paths that start at these points. It is refused if it would not pay.

    It lasts until an exit is near. If an exit comes from afar or leaves for there, it lasts for the whole span.
    """
    if stretch.equation.jumps:
        raise Unsuited
    rushing = stretch.has_rushing_end
    held = stretch.holds(x)
    x = stretch.unrolled(x[held])
    weights = weights[held] / weights[held].sum()
    mean = float(weights @ x)
    times, means, variances = moments(stretch, mean, float(weights @ (x - mean) ** 2), None if rushing else reach)
    means = means.clip(*(end.place_at(times) for end in stretch.ends))
    deviations = np.sqrt(variances + LEAST_VARIANCE * variances[-1])
    way = np.diff(means - stretch.placed(np.array([mean]), times)[:, 0])
    if not LEAST_TRAVEL * (not rushing) <= np.abs(way / deviations[1:]).sum() < np.inf:
        raise Unsuited
    sides = zip(SIDES, stretch.ends, strict=True)
    ends = [_window_end(end, side, times, means - side * reach * deviations) for side, end in sides]
    span = stretch.span if times[-1] == stretch.span.last else Span(times[0], times[-1] * (1 - INSTANT))
    window = replace(stretch, span=span, ends=ends, length=ends[1].place - ends[0].place)
    if weights[~window.holds(x)].sum() > LOST:
        raise Unsuited
    return window

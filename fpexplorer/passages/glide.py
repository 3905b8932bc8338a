"""With no diffusion, the paths from one point glide along together until they jump.

    x′ = b(x),    w′ = −λ(x) w

Their share w is an atom, which a mesh would blur. So the mesh gets only the paths that have jumped, and the rest are
absorbed all at once when they reach an exit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from fpexplorer.passages.chain import Unsuited
from fpexplorer.passages.spans import INSTANT, Span
from fpexplorer.passages.stops import NO_EXIT, Stops
from fpexplorer.passages.stretch import Stretch
from fpexplorer.passages.window import moments
from fpexplorer.paths.forcing import abrupt_times

LEAST_ATOM = 1e-5  # a smaller one may be blurred
DIGITS = 12  # of the time of arrival, so that rounding does not decide whether t <= 1 holds
PARTS = 16  # points that stand for the way within one step


class Glide(NamedTuple):
    """The `places` and the `weights` of the paths that have not jumped, for the span of the `stretch`.

    `last` is where they are absorbed, or else where they are when it ends.
    """

    stretch: Stretch
    times: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    last: Stops

    def weight_at(self, t: np.ndarray | float) -> np.ndarray:
        return np.exp(np.interp(t, self.times, np.log(self.weights)))

    def way(self, t: float, later: float) -> tuple[np.ndarray, np.ndarray]:
        """Points between two times, and the share that jumps from each."""
        times = np.linspace(t, later, PARTS + 1)
        return np.interp((times[1:] + times[:-1]) / 2, self.times, self.places), -np.diff(self.weight_at(times))


def glide_in(stretch: Stretch, x: np.ndarray) -> Glide | None:
    """For paths that start at these points. There is none unless an atom is left at an exit, or when the span ends."""
    equation = stretch.equation
    if not equation.jumps or equation.flights or np.ptp(x) or stretch.coefficients(x, stretch.span.typical)[1].any():
        return None
    if len(abrupt_times(equation)):  # the glide might step over a pulse, on every level alike
        return None
    try:
        times, places, variances = moments(stretch, stretch.unrolled(x)[0], 0.0)
    except Unsuited:
        return None
    points = equation.domain.fold(torch.from_numpy(places)[None])
    inputs = equation.inputs(points, torch.from_numpy(times)[None])
    rates = sum(term.landings(points, inputs, points, 1).rates[0, 0].numpy() for term in equation.jumps)
    weights = np.exp(-cumulative_trapezoid(rates, times, initial=0))
    gaps = np.array([end.place_at(times) - places for end in stretch.ends])
    if variances.any() or not weights[-1] > LEAST_ATOM or (gaps[0, :-1] * gaps[1, :-1] > 0).any():
        return None
    if times[-1] == stretch.span.last:
        outlasting = Stops.of(times[-1], NO_EXIT, points[:, -1:].numpy(), weights[-1:])
        return Glide(stretch, times, places, weights, outlasting)
    end = stretch.ends[np.abs(gaps[:, -1]).argmin()]
    if end.exit is None:
        return None
    arrival = float(f"{times[-1]:.{DIGITS}g}")
    place = equation.domain.fold(torch.from_numpy(end.place_at(np.array([arrival])))[None]).numpy()
    until_then = replace(stretch, span=Span(times[0], arrival * (1 - INSTANT)))
    return Glide(until_then, times, places, weights, Stops.of(arrival, end.exit, place, weights[-1:]))

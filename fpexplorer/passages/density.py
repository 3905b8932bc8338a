"""The density of the passage time, and its error."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from fpexplorer.passages.law import PassageLaw
from fpexplorer.passages.spans import INSTANT
from fpexplorer.passages.stops import Stops

SMOOTHED = 0.1  # for a simulated density, steps are merged until they hold this share of the absorbed or the survivors
LATE_WINDOWS = 100  # each of which holds that share of the survivors, after the simulation's end


def _without_instants(law: PassageLaw) -> PassageLaw:
    """What a stop condition absorbs in the instant when it switches on has no density."""
    lasting = np.r_[True, np.diff(law.times) > 1.5 * INSTANT * law.times[1:]]
    at_once = (np.diff(law.absorbed, axis=0, prepend=0) * ~lasting[:, None]).cumsum(0)
    absorbed = (law.absorbed - at_once)[lasting]
    return replace(law, times=law.times[lasting], absorbed=absorbed, never=law.never + at_once[-1].sum())


def _knots(law: PassageLaw) -> np.ndarray:
    """Which of the law's times the density is drawn through."""
    knots = np.ones(len(law.times), bool)
    if law.simulated:
        gone = law.absorbed.sum(1).clip(1e-12, 1 - 1e-12)
        knots[1:-1] = np.diff(np.log(gone / (1 - gone)) // (2 * SMOOTHED))[:-1] != 0
        knots[1:-1] |= np.diff(np.diff(gone) == 0)  # a pause keeps its ends
    return knots


def density(law: PassageLaw, t: np.ndarray, exits: list[int]) -> np.ndarray:
    """The slope of the share that has left through these exits, from a monotone cubic through the law's table."""
    law = _without_instants(law)
    knots = _knots(law)
    last = law.times[-1]
    slopes = PchipInterpolator(law.times[knots], law.absorbed[knots][:, exits]).derivative()(t.clip(max=last))
    if cycles := law.cycles:
        return np.where((t > cycles.times[0])[..., None], cycles.density(t)[..., exits], slopes.clip(0)).sum(-1)
    late = law.left * law.tail[exits].sum() * np.exp(-law.tail.sum() * (t - last).clip(0))
    return np.where(t > last * (1 + 1e-6), late, slopes.clip(0).sum(-1))


def _window_error(law: PassageLaw, first: float, last: float, exits: list[int]) -> float:
    """Of the simulated density's mean between two times. It is at least one path's part in that."""

    def within(stops: Stops) -> np.ndarray:
        return (stops.times > first) & (stops.times <= last) & np.isin(stops.exits, exits)

    one_path = law.stops.weights.max() * (1 - law.absorbed_by(np.array(first)).sum())
    return max(law.mean(lambda stops: 1.0 * within(stops))[1], one_path) / (last - first)


def density_error(law: PassageLaw, t: np.ndarray, exits: list[int]) -> np.ndarray:
    """From coarser meshes, or from the shares of simulated paths that leave between knots.

    The cubic at t rests on the window round t and on its two neighbours, so the largest of their errors counts.
    """
    if not law.simulated:
        gaps = [share * np.abs(density(rival, t, exits) - density(law, t, exits)) for share, rival in law.rivals]
        return np.max([0 * t, *gaps], 0)
    smooth = _without_instants(law)
    edges = smooth.times[_knots(smooth)]
    if law.tail.any():
        edges = np.r_[edges, edges[-1] + np.arange(1, LATE_WINDOWS + 1) * 2 * SMOOTHED / law.tail.sum()]
    near = (np.searchsorted(edges, t)[..., None] + [-1, 0, 1]).clip(1, len(edges) - 1)
    errors = np.zeros(len(edges))
    for k in np.unique(near):
        errors[k] = _window_error(law, edges[k - 1], edges[k], exits)
    return errors[near].max(-1)

"""Where the coefficients or the exits change so abruptly in time that ordinary steps would blur or skip it."""

from functools import lru_cache

import numpy as np
import torch

from fpexplorer.paths.exits import gaps_of
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.work import checkpoint

SCANNED = 2048  # times; a shorter pulse may go unseen
ORDINARY = 64  # intervals that every method resolves anyway
BEND = 0.05  # a departure from a straight line that matters, as a share of the coefficient's whole range
SHARPEST = 2**6  # a jump is pinned down to this part of a scanned interval
MOST_JUMPS = 200  # more are a fast oscillation, which no bisection can pin down
MOST_ENTRIES = 2048
FEW_LANDINGS = 4  # show the sizes and the rate of a term's jumps


def is_forced(equation: Equation) -> bool:
    """Whether a coefficient or an exit may change in time."""
    return equation.mentions_time or equation.stop_moves or equation.model.domain.moves


@lru_cache(maxsize=4)  # a solve and its check ask several times
def abrupt_times(equation: Equation) -> np.ndarray:
    """Times between which every coefficient and exit is nearly straight. There are none for a gentle forcing."""
    if not (equation.t_end and is_forced(equation)):
        return np.zeros(0)
    with torch.device("cpu"):  # whatever device the training runs on
        return _scanned(equation, equation.t_end)


def leaps(equation: Equation) -> np.ndarray:
    """Pairs of times, with shape (leaps, 2), between which something changes too quickly for any step to follow."""
    times = abrupt_times(equation)
    return np.c_[times[:-1], times[1:]][np.diff(times) < (equation.t_end or 0) / SCANNED / 2]


def wall_may_leap(equation: Equation) -> bool:
    """Coordinates that move with such a wall would carry the law along, where the wall should cut it off."""
    return equation.model.domain.moves and len(leaps(equation)) > 0


def _scanned(equation: Equation, t_end: float) -> np.ndarray:
    settings = max((value.numel() for value in equation.settings.values()), default=1)
    x = equation.example[:, :2].expand(settings, -1, -1)
    tick = t_end / (SCANNED * SHARPEST)

    def values_at(places: np.ndarray) -> np.ndarray:
        checkpoint()
        t = torch.from_numpy(places * tick).view(-1, 1, 1, 1)
        points = x.expand(len(t), -1, -1, -1)
        parts = [equation.drift(points, t), equation.noise(points, t).variances().expand_as(points)]
        if equation.absorbs:
            parts.append(gaps_of(equation, points, t))
        for term in equation.jumps:
            landings = term.landings(points, equation.inputs(points, t), torch.ones_like(points), FEW_LANDINGS)
            parts += [part.movedim(0, -1) for part in landings]
        entries = torch.cat([part.flatten(1) for part in parts], 1).nan_to_num(0, 0, 0)
        return entries[:, :: 1 + 2 * (entries.shape[1] // MOST_ENTRIES)].numpy()

    places = SHARPEST * np.arange(SCANNED + 1)
    batches = len(places) if equation.matrix and equation.dimension > 8 else 1 + x.numel() // 32
    scan = np.concatenate([values_at(part) for part in np.array_split(places, min(batches, len(places)))])
    allowed = BEND * np.ptp(scan, axis=0) + 1e-9 * np.abs(scan).max(0)
    finest = 1 if (np.abs(np.diff(scan, 2, 0)) > allowed).any(1).sum() <= 2 * MOST_JUMPS else SHARPEST

    def cuts(a: int, b: int) -> list[int]:
        scanned = b - a > SHARPEST
        inner = scan[a // SHARPEST : b // SHARPEST + 1] if scanned else values_at(np.array([a, (a + b) // 2, b]))
        if b - a <= finest or (np.abs(inner - np.linspace(inner[0], inner[-1], len(inner))) <= allowed).all():
            return []
        return [a, b, (a + b) // 2, *cuts(a, (a + b) // 2), *cuts((a + b) // 2, b)]

    width = SCANNED * SHARPEST // ORDINARY
    return np.unique([place for i in range(ORDINARY) for place in cuts(i * width, (i + 1) * width)]) * tick

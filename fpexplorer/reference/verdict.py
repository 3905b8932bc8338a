"""The verdict on a sampler."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fpexplorer.reference.reference import FRACTIONS, JUDGED, Reference
from fpexplorer.work import checkpoint

ACCURATE = 0.02
MOST_VALUES = 20_000_000  # drawn for one time
GLANCE = 16_384  # samples at each of the times between those that are judged
GLANCED_DIMENSIONS = 8
NOISY = 0.015  # when chance alone gives more than this, a near miss proves nothing


@dataclass(frozen=True)
class Check:
    """`verdict` is "accurate", "inaccurate" or "undetermined". `distance` is the largest KS distance to the
    `reference`, which is "exact", "grid" or "simulation". `message` says what was compared and what to try.
    """

    verdict: str
    distance: float
    reference: str
    message: str

    def __str__(self) -> str:
        return self.message

    def _repr_html_(self) -> str:
        colour = {"accurate": "#1b7f3b", "inaccurate": "#c62828"}.get(self.verdict, "#b26a00")
        style = f"border-left:5px solid {colour};padding:4px 10px"
        return f"<div class='tex2jax_ignore mathjax_ignore' style='{style}'>{html.escape(self.message)}</div>"


def _suspect(reference: Reference, draw: Callable[[int, float], np.ndarray], dimension: int) -> list[float]:
    """The other time at which a glance finds the sampler farthest off, in case it is wrong for a short while only."""

    def glance(fraction: float) -> float:
        checkpoint()
        return reference.glimpse(fraction, GLANCE).distance(draw(GLANCE, fraction))

    others = [fraction for fraction in FRACTIONS if fraction > JUDGED[0] and fraction not in JUDGED]
    return [max(others, key=glance)] if dimension <= GLANCED_DIMENSIONS else []


def judge(
    reference: Reference,
    draw: Callable[[int, float], np.ndarray],
    dimension: int,
    t_end: float | None,
    advice: Sequence[str] = (),
) -> Check:
    """`draw(count, fraction)` gives samples at that fraction of t_end. `advice` is passed on with a bad verdict."""
    count, worst = min(100_000 if dimension <= 50 else 60_000, MOST_VALUES // dimension), (-1.0, "", 0.0)
    for fraction in (0.0,) if t_end is None else (*JUDGED, *_suspect(reference, draw, dimension)):
        checkpoint()
        views = reference.views(fraction)
        distances = views.distances(draw(count, fraction))
        worst = max(worst, (float(distances.max()), views.names[distances.argmax()], fraction))
    distance, view, fraction = worst
    where = f"in {view}" + ("" if t_end is None else f" at t = {fraction * t_end:.3g}")
    found = f"the largest KS distance to {reference.description} is {distance:.3f}, {where}"
    chance = views.chance(count, reference.worth)
    if reference.doubt:
        message = f"Undetermined: {reference.doubt}. For what it is worth, {found}."
        message += " Try more noise, or give t_end and a start." * (t_end is None)
        return Check("undetermined", distance, reference.kind, message)
    if distance <= ACCURATE:
        return Check("accurate", distance, reference.kind, f"Accurate: {found}.")
    if distance < chance + ACCURATE / 2 and chance > NOISY:
        message = f"Undetermined: {found}, but chance alone gives up to {chance:.3f} in a comparison of this size."
        return Check("undetermined", distance, reference.kind, message)
    message = f"Inaccurate: {found}, above the bar of {ACCURATE}. {' '.join(advice)}"
    return Check("inaccurate", distance, reference.kind, message.strip())

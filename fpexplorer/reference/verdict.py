"""The verdict on a sampler."""

import html
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fpexplorer.passages.law import passage_distances
from fpexplorer.paths.exits import exits_of
from fpexplorer.reference.crowd import orientation
from fpexplorer.reference.dependence import dependence_distances
from fpexplorer.reference.peaks import DensityError, density_error
from fpexplorer.reference.reference import JUDGED, LEAST_SURVIVAL, Absorptions, Reference
from fpexplorer.reference.views import Views
from fpexplorer.work import announce, checkpoint

ACCURATE = 0.02
ROUGHEST = 0.1  # the total variation distance of a density that is still accurate
NOISY = 0.012  # when the comparison itself may be off by more than this, a near miss proves nothing
MOST_VALUES = 20_000_000  # drawn for one time
SCREENING = (16_384, 8_192)  # samples at each time, in few dimensions and in many
FEW_DIMENSIONS = 8
SPARSE_TIMES = (0.001, 0.01, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # at which many dimensions are screened
SUSPECTS = 2  # times at which the screening was worst. They and the end get a full comparison
DENSITY_TIMES = (0.05, 0.2, 0.5)  # and the density is compared at these too
EVEN_SAMPLES = 2**17

Draw = Callable[[int, float], np.ndarray]


@dataclass(frozen=True)
class Check:
    """`verdict` is "accurate", "inaccurate" or "undetermined". `distance` is the largest KS distance to the
    `reference`, which is "exact", "grid" or "simulation". `message` says what was compared and what to try.
    In one and two dimensions, `density_error` is the total variation distance.
    """

    verdict: str
    distance: float
    reference: str
    message: str
    density_error: float | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        return self.message

    def _repr_html_(self) -> str:
        colour = {"accurate": "#1b7f3b", "inaccurate": "#c62828"}.get(self.verdict, "#b26a00")
        style = f"border-left:5px solid {colour};padding:4px 10px"
        return f"<div class='tex2jax_ignore mathjax_ignore' style='{style}'>{html.escape(self.message)}</div>"


@dataclass(frozen=True, eq=False)
class Candidate:
    """What is judged. `draw(count, fraction)` gives samples at a fraction of t_end, and `even` evenly spread ones.

    The training's `remarks` are passed on with every verdict, and `advice` with a bad one.
    """

    draw: Draw
    even: Draw
    absorptions: Absorptions | None = None
    remarks: Sequence[str] = ()
    advice: str = ""


class Miss(NamedTuple):
    """A KS distance, the view that shows it, and how far the comparison itself may be off."""

    distance: float
    view: str
    slack: float

    @property
    def is_clear(self) -> bool:
        return self.distance > ACCURATE and (self.slack < NOISY or self.distance > self.slack + ACCURATE / 2)


def _when(reference: Reference, fraction: float) -> str:
    return f" at t = {fraction * reference.equation.t_end:.3g}" if reference.equation.t_end else ""


def _judged_times(reference: Reference) -> list[float]:
    equation = reference.equation
    if equation.t_end is None:
        return [0.0]
    times = np.array(JUDGED if equation.dimension <= FEW_DIMENSIONS else SPARSE_TIMES)
    if equation.absorbs and not equation.domain.resets:
        times = times[reference.survival(times * equation.t_end) > 2 * LEAST_SURVIVAL]
    return times.tolist()


def _suspects(reference: Reference, draw: Draw, times: list[float]) -> list[float]:
    """The last time, and those at which a small sample finds the sampler farthest off."""
    equation = reference.equation
    count = SCREENING[equation.dimension > FEW_DIMENSIONS]

    def screened(fraction: float) -> float:
        checkpoint()
        views = Views(reference.law(fraction).cloud(count), equation, fraction * (equation.t_end or 0))
        return views.distance(draw(count, fraction))

    return sorted(times[:-1], key=screened)[-SUSPECTS:] + times[-1:]


def _law_misses(reference: Reference, draw: Draw, fraction: float) -> Iterator[Miss]:
    checkpoint()
    equation = reference.equation
    count = min(100_000 if equation.dimension <= 50 else 60_000, MOST_VALUES // equation.dimension)
    samples = draw(count, fraction)
    views = reference.views(fraction)
    slack = views.chance(count, reference.effective_size) + 2 * reference.bias
    found = list(zip(views.names, views.distances(samples), strict=True))
    if equation.dimension > 1:
        found += dependence_distances(reference.cloud(fraction), samples, views.frame, equation).items()
    for name, distance in found:
        yield Miss(float(distance), name + _when(reference, fraction), slack)


def _absorption_misses(reference: Reference, ours: Absorptions, doubts: list[str]) -> Iterator[Miss]:
    equation = reference.equation
    theirs = reference.absorptions
    if equation.initial is not None or equation.domain.resets:
        names = [f"the passages through the exit {name!r}" for name in exits_of(equation).values()] + ["the survival"]
        slack = 3 * np.hypot(ours.law.error, theirs.law.error) + 2 * reference.bias
        distances = passage_distances(ours.law, theirs.law)
        yield from (Miss(float(distance), name, slack) for distance, name in zip(distances, names, strict=True))
        doubts.append(theirs.law.doubt)
    if equation.t_end is None:
        # Exponential waits whose rates differ by a small share are that share, over e, apart.
        scale = math.e * max(ours.rate.total, theirs.rate.total, 1e-300)
        slack = 3 * np.hypot(ours.rate.error, theirs.rate.error) / scale
        yield Miss(abs(ours.rate.total - theirs.rate.total) / scale, "the rate of absorption", slack)
        doubts.append(theirs.rate.doubt)


def _density_errors(reference: Reference, even: Draw, times: Sequence[float]) -> dict[float, DensityError]:
    """Only where the law has a density that cells can resolve: not on a point or a line."""
    found = {}
    for fraction in times if reference.equation.dimension <= 2 else ():
        checkpoint()
        frame = reference.views(fraction).frame
        cloud = reference.cloud(fraction)
        samples = even(EVEN_SAMPLES, fraction)
        thick = cloud.shape[1] == 1 or (not frame.fixed.any() and abs(np.corrcoef(cloud.T)[0, 1]) < 0.999)
        if thick and not frame.fixed.any() and np.isfinite(samples).all():
            found[fraction] = density_error(frame.snapped(cloud), reference.effective_size, frame.snapped(samples))
    return found


def _density_fault(reference: Reference, errors: dict[float, DensityError]) -> str:
    for fraction, (_, peaks) in errors.items():
        if peaks:
            pairs = zip(reference.equation.variables, peaks[-1], strict=True)
            place = ", ".join(f"{name} = {value:.3g}" for name, value in pairs)
            how_many = "a false peak" if len(peaks) == 1 else f"{len(peaks)} false peaks, one"
            return f"the density has {how_many} near {place}{_when(reference, fraction)}"
    for fraction, (variation, _) in errors.items():
        if variation > ROUGHEST + 4 * reference.bias:
            return f"the density{_when(reference, fraction)} misses its bar of {ROUGHEST}"
    return ""


def _conclusion(reference: Reference, worst: Miss, density_fault: str, doubts: list[str]) -> tuple[str, str]:
    """The verdict, and its cause."""
    found = f"the largest KS distance to {reference.description} is {worst.distance:.3f}, in {worst.view}"
    if doubt := next(filter(None, doubts), ""):
        return "undetermined", f"{doubt}. For what it is worth, {found}"
    if worst.is_clear:
        besides = f", and {density_fault}" if density_fault else ""
        return "inaccurate", f"{found}, above the bar of {ACCURATE}{besides}"
    if density_fault:
        return "inaccurate", f"{density_fault}, although {found}"
    if worst.distance > ACCURATE:
        return "undetermined", f"{found}, but the comparison itself may be off by {worst.slack:.3f}"
    return "accurate", found


@np.errstate(all="ignore")
def judge(reference: Reference, candidate: Candidate) -> Check:
    """Compare the whole law at every judged time, and for a problem that absorbs, its passages and its rate."""
    announce("comparing with the reference")
    times = _judged_times(reference)
    if reference.equation.has_crowd and reference.equation.initial is None:
        turn = orientation(reference, candidate.even(SCREENING[0], 0.0))
        draw, even = candidate.draw, candidate.even
        candidate = replace(candidate, draw=lambda *how: turn(draw(*how)), even=lambda *how: turn(even(*how)))
    suspects = _suspects(reference, candidate.draw, times)
    misses = [miss for fraction in suspects for miss in _law_misses(reference, candidate.draw, fraction)]
    doubts = [reference.doubt]
    if candidate.absorptions is not None:
        misses += _absorption_misses(reference, candidate.absorptions, doubts)
    worst = max(misses, key=lambda miss: (miss.is_clear, miss.distance))
    errors = _density_errors(reference, candidate.even, sorted({*suspects, *set(DENSITY_TIMES).intersection(times)}))
    variation = max((error.variation for error in errors.values()), default=None)
    verdict, cause = _conclusion(reference, worst, _density_fault(reference, errors), doubts)
    sentences = [f"{verdict.capitalize()}: {cause}."]
    if variation is not None:
        sentences.append(f"The density is off by {variation:.3f} in total variation.")
    if reference.equation.t_end and times[-1:] != [1.0]:
        sentences.append(f"Too few paths survive to judge their law{_when(reference, 1.0)}.")
    if candidate.remarks:
        sentences += ["From the training:", *candidate.remarks]
    if verdict == "inaccurate" and candidate.advice:
        sentences.append(candidate.advice)
    return Check(verdict, worst.distance, reference.kind, " ".join(sentences), density_error=variation)

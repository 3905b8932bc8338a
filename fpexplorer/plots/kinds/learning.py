"""How the training goes: its loss, its distance to the reference, and the adversary that drives it."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Image, Mark, PlotAxis
from fpexplorer.plots.kinds.clouds import DOTS, marginal, plane
from fpexplorer.plots.kinds.densities import NO_REFERENCE
from fpexplorer.plots.kinds.kind import KINDS, kind
from fpexplorer.plots.scene import LARGEST, MOST_SAMPLES, Distances, Learned, Scene, last_fraction
from fpexplorer.reference import ACCURATE

CURVE_POINTS = 40  # a longer loss is averaged down to about this many
FEWEST_STEPS = 8  # on the axis
FEWEST_DECADES = 2  # on the axis, so that noise does not look like progress
LEAST_DISTANCE = 0.003  # what chance alone gives the verdict's samples, so a smaller distance would mean nothing
ROUNDING = 1e-12  # of a later loss: a smaller one was zero, as at a start that nothing has tested yet
JUMP = 8  # a loss that rises this many times over is explained
FADING_DECADES = 4  # the adversary has faded as far as it will once the loss has fallen by these
FAINTEST = 0.12  # of its full strength
ADVERSARY_CELLS = 56  # along each axis
CURVE_CELLS = 240
SWING = 0.42  # of the figure's height: how far a test function on a line reaches from the middle
FAINT = 0.05  # of the peak density: below it there is no sample to object to

Curve = tuple[np.ndarray, np.ndarray]


def _against_steps(label: str, own: Curve, pinned: Curve | None, colour: str, bar: float | None = None) -> Figure:
    marks = []
    if pinned is not None and len(pinned[0]):
        marks.append(Mark("pinned", "line", *pinned, palette.PINNED, dashed=True))
        marks.append(Mark("pinned end", "dots", pinned[0][-1:], pinned[1][-1:], palette.PINNED, size=7, unlisted=True))
    marks.append(Mark("learned", "line", *own, colour))
    marks.append(Mark("latest", "dots", own[0][-1:], own[1][-1:], colour, size=7, unlisted=True))
    steps = max(FEWEST_STEPS, *(mark.x.max() for mark in marks))
    last = shapes.rounded((0, 1.03 * steps))[1]  # with room for the last dot
    if bar:
        ends = np.array([0, last])
        marks.append(Mark(f"bar {bar}", "line", ends, np.full(2, bar), palette.NEUTRAL, dashed=True))
    powers = np.log10(np.concatenate([mark.y for mark in marks]))
    high = np.ceil(powers.max())
    low = min(np.floor(powers.min() - 0.05), high - FEWEST_DECADES)
    up = PlotAxis(label, (0.8 * 10**low, 1.25 * 10**high), log=True)
    return Figure("", PlotAxis("training step", (0, last), whole=True), up, marks)


def loss_curve(solution: Learned) -> Curve:
    """The steps and the losses, as means over blocks of steps if there are many."""
    losses = np.nan_to_num(np.abs(solution.trained.losses), nan=LARGEST).clip(1 / LARGEST, LARGEST)
    size = max(1, len(losses) // CURVE_POINTS)
    blocks = losses[: len(losses) // size * size].reshape(-1, size)
    means = blocks.mean(1)
    tested = means > ROUNDING * np.maximum.accumulate(means[::-1])[::-1]
    return (np.flatnonzero(tested) + 1) * size, means[tested]


@kind("loss", "Loss", timed=False, log="up")
def loss(scene: Scene) -> Figure:
    """How badly the samples break the equation's weak form, as the adversary measures it. Training lowers this, and
    sees no reference. It rises when the test gets harder: with finer waves, or as an evolution reaches harder times.
    """
    own = loss_curve(scene.solution)
    if not len(own[0]):
        stepped = scene.solution.trained.steps
        return KINDS["loss"].blank("This file kept no loss." if stepped else "No step has been taken yet.")
    figure = _against_steps("loss", own, loss_curve(scene.pin.solution) if scene.pin else None, scene.colour)
    figure.marks.extend(_rise(scene, own, figure.up.limits))
    return figure


def _rise(scene: Scene, curve: Curve, limits: shapes.Limits) -> list[Mark]:
    """The tuned method's steps lower the loss of one test, so a steep rise marks a harder test."""
    steps, losses = curve
    risen = losses > JUMP * np.minimum.accumulate(losses)
    if scene.solution.trained.settings["method"] != "tuned" or not risen.any():
        return []
    words = "harder waves join in" if scene.equation.t_end is None else "harder times join in"
    return [Mark(words, "line", np.full(2, steps[risen.argmax()]), np.array(limits), palette.NEUTRAL, dashed=True)]


def _distance_curve(distances: Distances) -> Curve:
    steps, values = np.array(distances).reshape(-1, 2).T
    return steps, np.nan_to_num(values, nan=1).clip(LEAST_DISTANCE)


@kind("distance", "Distance to the reference", timed=False, log="up")
def distance(scene: Scene) -> Figure:
    """The largest error in the probability of lying below some value, which is the Kolmogorov-Smirnov distance. The
    line is a quick estimate at the end time. It ends on the verdict's own figure, from more samples and every time.
    """
    if scene.comparison is None:
        return KINDS["distance"].blank(NO_REFERENCE)
    distances = scene.distances or ((scene.solution.trained.steps, scene.comparison.distance(scene.solution)),)
    steps, values = _distance_curve(distances)
    if scene.verdict is not None:
        values[-1] = max(scene.verdict, LEAST_DISTANCE / 2)
    pinned = _distance_curve(scene.pin.distances) if scene.pin else None
    count = len(scene.learned(last_fraction(scene.equation)))
    few = count < MOST_SAMPLES  # then even perfect samples may score above the bar
    figure = _against_steps("error", (steps, values), pinned, scene.colour, None if few else ACCURATE)
    if scene.verdict is not None:
        figure.marks.append(Mark(f"verdict {scene.verdict:.3f}", "dots", steps[-1:], values[-1:], scene.colour, size=9))
    return replace(figure, title=f"Distance ({count:,} samples)") if few else figure


@kind("adversary", "The adversary's test function")
def adversary(scene: Scene) -> Figure:
    """The test function that training used in this step: a sum of plane waves, weighted by how much each objects to the
    samples. Pink is above its mean and green below. It fades as the loss falls, since less is left to object to.
    """
    planar = len(scene.pair) == 2
    figure = plane(scene, dots=DOTS // 2, opacity=0.7) if planar else marginal(scene)
    critic = scene.solution.trained.adversary
    if critic is None:
        return replace(figure, note="This step of the training had no adversary to keep.")
    limits = [figure.across.limits, figure.up.limits][: len(scene.pair)]
    chosen = shapes.lattice(limits, ADVERSARY_CELLS if planar else CURVE_CELLS)
    nearness = _nearness(scene, limits)
    values = _strength(scene.solution) * _standardised(critic.test_function(scene.points_over(chosen)), nearness)
    if planar:
        smooth = ndimage.zoom((nearness * values).reshape(ADVERSARY_CELLS, -1), 2, order=2)
        for name, colour in (("test function high", palette.ADVERSARY), ("low", palette.PINNED)):
            figure.marks.append(Mark(name, "dots", np.zeros(0), np.zeros(0), colour, size=10))  # for the legend alone
        return replace(figure, image=Image(smooth, (-1, 1), palette.TEST_FUNCTION, scaled=False))
    heights = figure.up.limits[1] * (0.5 + SWING * values)
    heights[nearness < nearness.max() / 2] = np.nan
    figure.marks.append(Mark("test function", "line", chosen[:, 0], heights, palette.ADVERSARY, size=3))
    return figure


def _strength(solution: Learned) -> float:
    """1 while the loss is at its highest, and less with each decade by which it has fallen."""
    losses = loss_curve(solution)[1]
    decades = np.log10(losses.max() / losses[-1]) if len(losses) else 0
    return max(1 - decades / FADING_DECADES, FAINTEST)


def _nearness(scene: Scene, limits: list[shapes.Limits]) -> np.ndarray:
    """For each cell of the adversary's lattice: 1 among the samples, falling to 0 where it means nothing."""
    cloud = scene.learned()[:, scene.pair]
    if len(limits) == 2:
        density = shapes.heat(cloud, limits[0], limits[1], ADVERSARY_CELLS, blur=1.5).ravel()
    else:
        density = ndimage.gaussian_filter1d(shapes.histogram(cloud[:, 0], limits[0], CURVE_CELLS), 3)
    return np.minimum(density / (FAINT * density.max() or 1), 1)


def _standardised(values: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Squeezed into (−1, 1), in units of its variation among the samples."""
    values = np.nan_to_num(values)
    among = values[nearness == nearness.max()]
    return np.tanh((values - among.mean()) / (2 * among.std() or 1))

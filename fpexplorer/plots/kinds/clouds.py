"""Samples as dots, and as histograms."""

from collections.abc import Callable

import numpy as np

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Mark, PlotAxis
from fpexplorer.plots.kinds.kind import PLANE, kind
from fpexplorer.plots.kinds.walls import wall_marks
from fpexplorer.plots.scene import Scene

DOTS = 2048  # more would hide the reference's lines
BINS = 72
RADIUS_BINS = 56
ANGLE_BINS = 24
WELL_FILLED = 5000  # fewer samples get half of the bins
SPIKE = 3  # a learned peak is cut off at this many times the reference's, or it would flatten the rest
EARLY_PEAK = 1.5  # an evolution's axis reaches this many times its usual peak, or the late times would lie flat
HEADROOM = 1.25  # of the reference's peak. The axis keeps that height while all else stays under it
NOISE_REACH = 3.3  # standard deviations
SIMILAR_SCALES = (0.7, 1.4)  # two axes within this ratio get one scale, so that a ring looks round

Measure = Callable[[np.ndarray], np.ndarray]


def similar(across: shapes.Limits, up: shapes.Limits) -> bool:
    return bool(SIMILAR_SCALES[0] < np.ptp(across) / np.ptp(up) < SIMILAR_SCALES[1])


def plane(scene: Scene, dots: int = DOTS, opacity: float = 0.55) -> Figure:
    """Samples in the plane of the chosen variables, which other figures draw over."""
    across = scene.limits(0)
    up = scene.limits(1)
    marks = []
    if (pinned := scene.pinned()) is not None:
        x, y = pinned[:dots, scene.pair].T
        marks.append(Mark("pinned", "dots", x, y, palette.PINNED, size=3.5, opacity=opacity, glides=True))
    x, y = scene.learned()[:dots, scene.pair].T
    x[round(scene.share() * len(x)) :] = np.nan  # the dots that have been absorbed
    marks.append(Mark("learned", "dots", x, y, scene.colour, size=4, opacity=opacity, glides=True))
    marks += wall_marks(scene, [across, up], 2)
    return Figure("", PlotAxis(scene.names[0], across), PlotAxis(scene.names[1], up), marks, square=similar(across, up))


@kind("samples", "Samples", PLANE)
def samples(scene: Scene) -> Figure:
    """Each blue dot is one output of the network. The reference's lines enclose 50% and 95% of its mass."""
    figure = plane(scene)
    if (reference := scene.reference()) is not None:
        x, y = shapes.contours(reference[:, scene.pair], figure.across.limits, figure.up.limits)
        figure.marks.append(Mark("reference", "line", x, y, palette.REFERENCE))
    return figure


def histograms(scene: Scene, across: PlotAxis, measure: Measure, bins: int = BINS) -> Figure:
    """The densities of one number, which `measure` takes from each sample."""
    marks = []
    peaks = {}
    for name, cloud in (("learned", scene.learned()), ("pinned", scene.pinned()), ("reference", scene.reference())):
        if cloud is None:
            continue
        count = bins if len(cloud) > WELL_FILLED else bins // 2
        heights = scene.share() * shapes.histogram(measure(cloud), across.limits, count)
        peaks[name] = heights.max()
        if name == "learned":
            x, y = shapes.outline(across.limits, heights)
            marks.append(Mark(name, "area", x, y, scene.colour, opacity=0.65, glides=True))
        else:
            colour = palette.PINNED if name == "pinned" else palette.REFERENCE
            x = shapes.middles(across.limits, count)
            marks.append(Mark(name, "line", x, heights, colour, size=2.5, dashed=name == "pinned", glides=True))
    if len(scene.framed_times) > 1:
        peaks = {"reference": _height_for_all_times(scene, across, measure, bins)}
    return Figure("", across, PlotAxis("density", _density_limits(peaks)), marks)


def _height_for_all_times(scene: Scene, across: PlotAxis, measure: Measure, bins: int) -> float:
    """From the reference, or from the learned law until there is one. The narrow peak after a start is cut off."""
    times = scene.framed_times[1:]
    clouds = (scene.learned(fraction) if (known := scene.reference(fraction)) is None else known for fraction in times)
    peaks = np.array([shapes.histogram(measure(cloud), across.limits, bins).max() for cloud in clouds])
    drawn = peaks * [scene.share(fraction) for fraction in times]
    return float(min(drawn.max(), max(EARLY_PEAK * np.median(peaks), drawn[-1])))


def _density_limits(peaks: dict[str, float]) -> shapes.Limits:
    known = peaks.get("reference", 0)
    top = min(max(peaks.values()), SPIKE * known or np.inf)
    if 0 < top < HEADROOM * known:
        return 0, HEADROOM * known
    return shapes.rounded((0, (1 + shapes.MARGIN) * top or 1))


@kind("marginal", "Density")
def marginal(scene: Scene) -> Figure:
    """A histogram of the network's samples in one variable, under the reference's density."""
    figure = histograms(scene, PlotAxis(scene.names[0], scene.limits()), lambda cloud: cloud[:, scene.pair[0]])
    figure.marks.extend(wall_marks(scene, [figure.across.limits, figure.up.limits], 1))
    return figure


@kind("radius", "Radius", PLANE)
def radius(scene: Scene) -> Figure:
    """How far the samples lie from the origin, in the two variables shown."""
    reach = max(abs(end) for slot in (0, 1) for end in scene.limits(slot))
    axis = PlotAxis("radius", shapes.rounded((0, reach)))
    return histograms(scene, axis, lambda cloud: np.hypot(*cloud[:, scene.pair].T), RADIUS_BINS)


@kind("angle", "Angle", PLANE)
def angle(scene: Scene) -> Figure:
    """In which direction the samples lie from the origin, in the two variables shown."""
    across, up = scene.pair
    axis = PlotAxis("angle", (-np.pi, np.pi))
    return histograms(scene, axis, lambda cloud: np.arctan2(cloud[:, up], cloud[:, across]), ANGLE_BINS)


@kind("map", "From noise to sample")
def noise_map(scene: Scene) -> Figure:
    """The network is a map from Gaussian noise (across) to a sample (up). Mass gathers where it is flat."""
    cloud = scene.learned()
    noise = scene.solution.noise_behind(len(cloud), scene.pair[0])[: DOTS // 2]
    dots = Mark("learned", "dots", noise, cloud[: DOTS // 2, scene.pair[0]], scene.colour, 3, 0.6, glides=True)
    return Figure("", PlotAxis("noise", (-NOISE_REACH, NOISE_REACH)), PlotAxis(scene.names[0], scene.limits()), [dots])

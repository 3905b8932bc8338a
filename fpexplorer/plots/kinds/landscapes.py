"""The main picture: the learned law, in the landscape that shapes it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Mark
from fpexplorer.plots.kinds.clouds import BINS, marginal, samples
from fpexplorer.plots.kinds.kind import kind, loses_paths
from fpexplorer.plots.kinds.walls import wall_marks
from fpexplorer.plots.scene import Scene, cloud_of, last_fraction
from fpexplorer.reference import FRACTIONS

CURVE_POINTS = 160
DEPTH = 0.6  # of the density's height: the room under it, where the potential is drawn
GROUND = (0.1, 0.86)  # the shares of that room between which the potential runs, so that particles fit on top
ABOVE_BARRIER = 2.2  # a potential is cut off at this many times its highest barrier, or steep sides would flatten it
ABOVE_WELL = 0.6  # and a single well where this share of the axis lies below
CELLS = 49  # along each axis, for a potential in a plane
CURL = 0.01  # of a potential's range: two routes of integration that differ by more show a drift that has none
CONTOUR_AREAS = (0.02, 0.07, 0.15, 0.26, 0.4, 0.55, 0.7, 0.85)  # the shares of the picture that the contours enclose
FAINT = 0.55  # the opacity of lines that lie under the cloud

Field = Callable[[np.ndarray], np.ndarray]


def _drift(scene: Scene, points: np.ndarray) -> np.ndarray:
    """At points (count, dimension) in the order of the axes, under the newest values of the parameters."""
    equation = scene.among_samples((scene.present or scene.problem).equation)
    x = equation.domain.fold(torch.from_numpy(points[:, np.argsort(scene.pair)].T.copy()))
    drift = equation.drift(x, scene.fraction * (equation.t_end or 0)).numpy().T[:, scene.pair]
    return np.nan_to_num(drift, posinf=0, neginf=0)


def _shown_height(potential: np.ndarray) -> float:
    """How far up a potential whose minimum is 0 is drawn."""
    slopes = np.sign(np.diff(potential))
    turns = np.diff(slopes)
    if not (turns > 0).any():  # there is no well
        return float(potential.max())
    barrier = potential[1:-1][turns < 0].max(initial=0)
    return float(min(max(ABOVE_BARRIER * barrier, np.quantile(potential, ABOVE_WELL)), potential.max()))


def _on_a_line(scene: Scene, figure: Figure) -> Figure:
    """The potential V = −∫b dx goes below the density's zero, on a scale of its own."""
    domain = scene.equation.domain
    low = max(figure.across.limits[0], domain.low[0].item())
    high = min(figure.across.limits[1], domain.high[0].item())
    x = shapes.middles((low, high), CURVE_POINTS)
    potential = -cumulative_trapezoid(_drift(scene, x[:, None])[:, 0], x, initial=0)
    potential -= potential.min()
    depth = DEPTH * figure.up.limits[1]
    bottom, top = (depth * (share - 1) for share in GROUND)
    height = _shown_height(potential)
    if scene.equation.t_end and len(start := scene.learned(0.0)):  # which may lie high up a side
        height = max(height, float(np.interp(shapes.padded(shapes.bulk(start[:, 0])), x, potential).max()))
    if not height:  # level ground
        bottom = (bottom + top) / 2
    unit = (height or 1) / (top - bottom)
    y = bottom + np.minimum(potential, height) / unit
    ground = np.r_[low, x, high], np.r_[-depth, y, -depth]
    curve = np.where(potential <= height, y, np.nan)
    marks = [
        Mark("ground", "area", *ground, palette.NEUTRAL, opacity=0.16, unlisted=True, glides=True),
        Mark("potential", "line", x, curve, palette.NEUTRAL, glides=True, reading=(-bottom * unit, unit)),
    ]
    up = replace(figure.up, limits=(-depth, figure.up.limits[1]), positive=True)
    marks += [mark for mark in figure.marks if not mark.name.endswith("wall")]
    return replace(figure, up=up, marks=marks + wall_marks(scene, [figure.across.limits, up.limits], 1))


def _potential_in_a_plane(drift: Field, limits: list[shapes.Limits]) -> np.ndarray | None:
    """V with rows that run up, if the drift is −∇V. Then it is the same across and up as up and across."""
    slopes = -drift(shapes.lattice(limits, CELLS)).reshape(CELLS, CELLS, 2)
    across = cumulative_trapezoid(slopes[..., 0], shapes.middles(limits[0], CELLS), axis=1, initial=0)
    up = cumulative_trapezoid(slopes[..., 1], shapes.middles(limits[1], CELLS), axis=0, initial=0)
    potential = across[:1] + up
    mismatch = np.abs(potential - up[:, :1] - across).max()
    return potential if mismatch < CURL * np.quantile(potential - potential.min(), 0.5) else None


def _in_a_plane(scene: Scene, figure: Figure) -> Figure:
    limits = [figure.across.limits, figure.up.limits]
    drift = partial(_drift, scene)
    if (potential := _potential_in_a_plane(drift, limits)) is None:
        name = "drift"
        x, y = shapes.streamlines(drift, limits)
    else:
        name = "potential"
        x, y = shapes.level_lines(potential, limits[0], limits[1], np.quantile(potential, CONTOUR_AREAS))
    if not np.isfinite(x).any():
        return figure
    return replace(figure, marks=[Mark(name, "line", x, y, palette.NEUTRAL, size=1.2, opacity=FAINT), *figure.marks])


def _steady_state(scene: Scene, figure: Figure) -> list[Mark]:
    """What an evolution is on its way to."""
    if scene.steady is None:
        return []
    cloud = cloud_of(scene.steady, 0.0)[:, scene.pair]
    if len(scene.pair) == 2:
        x, y = shapes.contours(cloud, figure.across.limits, figure.up.limits)
    else:
        x = shapes.middles(figure.across.limits, BINS)
        y = shapes.histogram(cloud[:, 0], figure.across.limits, BINS)
    return [Mark("steady state", "line", x, y, palette.PINNED, dashed=True)]


def _ends_within_a_bar(scene: Scene, figure: Figure) -> bool:
    """Whether the law ends too narrow for an axis that covers its whole way, so that a bar's height is not its peak."""
    cloud = scene.reference(last_fraction(scene.equation))
    span = None if cloud is None else shapes.bulk(cloud[:, scene.pair[0]])
    return span is not None and bool(np.ptp(span) < np.ptp(figure.across.limits) / BINS)


def _title(scene: Scene, figure: Figure) -> str:
    if not loses_paths(scene.equation):
        if len(scene.pair) == 2:
            return "Samples"
        return "Density (peak not resolved)" if _ends_within_a_bar(scene, figure) else "Density"
    if scene.t is None:
        return "Survivors, in the long run"
    if not scene.survival:
        return "Survivors"
    error = np.interp(scene.fraction, FRACTIONS, np.array(scene.survival)[:, 1])
    tenths = max(np.ceil(1000 * error), 1)  # of a percent
    return f"Survivors at t = {scene.t:.3g}: {100 * scene.share():.1f} ± {tenths / 10:.1f}%"


@kind("landscape", "Samples")
def landscape(scene: Scene) -> Figure:
    """The network's samples in blue, and the reference in orange, whose lines in a plane enclose 50% and 95% of the
    mass. Grey is what pushes them: the potential, down which the drift points, or in a plane the drift's streamlines
    if it has no potential. Where paths are absorbed, the survivors have their true share.
    """
    figure = samples(scene) if len(scene.pair) == 2 else marginal(scene)
    figure = replace(figure, title=_title(scene, figure), marks=figure.marks + _steady_state(scene, figure))
    if len(scene.pair) < scene.equation.dimension:  # then the drift is no one landscape
        return figure
    return _in_a_plane(scene, figure) if len(scene.pair) == 2 else _on_a_line(scene, figure)

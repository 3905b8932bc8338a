"""An evolution's means and spreads against time, and their errors."""

from collections.abc import Callable, Sequence

import numpy as np

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Image, Mark, PlotAxis
from fpexplorer.plots.kinds.densities import EVEN_TIMES, NO_REFERENCE, time_axis
from fpexplorer.plots.kinds.kind import EVOLUTION, kind
from fpexplorer.plots.scene import Scene
from fpexplorer.reference import FRACTIONS

Statistic = Callable[..., np.ndarray]

ROOM = 0.08  # above and below a curve, as a share of its range or of the last spread, so that a constant looks flat


def _against_time(
    source: Callable[[float], np.ndarray | None], statistic: Statistic, fractions: Sequence[float] = FRACTIONS
) -> np.ndarray | None:
    """Shape (times, dimension), with NaN where nothing survives. None unless every time is at hand."""
    rows = []
    for fraction in fractions:
        if (cloud := source(fraction)) is None:
            return None
        rows.append(statistic(cloud, 0, dtype=float) if len(cloud) else np.full(cloud.shape[1], np.nan))
    return np.array(rows)


def _moment(scene: Scene, statistic: Statistic, word: str, power: int) -> Figure:
    """`power` is that of the variable's unit in the statistic."""
    t_end = scene.equation.t_end or 0
    times = np.array(FRACTIONS) * t_end
    variable = scene.pair[0]
    marks = []
    if (known := _against_time(scene.reference, statistic)) is not None:
        marks.append(Mark("reference", "line", times, known[:, variable], palette.REFERENCE, size=2.5))
    learned = _against_time(scene.learned, statistic)
    assert learned is not None
    marks.append(Mark("learned", "dots", times, learned[:, variable], scene.colour, size=6))
    values = np.nan_to_num(np.concatenate([mark.y for mark in marks]))
    last_spread = np.nan_to_num(scene.learned(1.0)[:, variable].std())
    room = ROOM * max(np.ptp(values), last_spread**power) or 1
    up = PlotAxis(word, (values.min() - room, values.max() + room))
    return Figure(f"{word.capitalize()} of {scene.names[0]}", PlotAxis("t", shapes.padded((0, t_end), 0.03)), up, marks)


@kind("mean", "Mean", EVOLUTION, timed=False)
def mean(scene: Scene) -> Figure:
    """The mean of the samples at each time of the process."""
    return _moment(scene, np.mean, "mean", 1)


@kind("spread", "Spread", EVOLUTION, timed=False)
def spread(scene: Scene) -> Figure:
    """The standard deviation of the samples at each time of the process."""
    return _moment(scene, np.std, "spread", 1)


@kind("variance", "Variance", EVOLUTION, timed=False)
def variance(scene: Scene) -> Figure:
    """The variance of the samples at each time of the process."""
    return _moment(scene, np.var, "variance", 2)


def _errors(scene: Scene) -> np.ndarray | None:
    """Shape (dimension, times)."""
    known = _against_time(scene.reference, np.mean, EVEN_TIMES)
    learned = _against_time(scene.learned, np.mean, EVEN_TIMES)
    return None if known is None or learned is None else np.nan_to_num(np.abs(learned - known)).T


def _variable_axis(scene: Scene) -> PlotAxis:
    return PlotAxis("variable", (0.5, scene.equation.dimension + 0.5), whole=True)


@kind("errors", "Error of the mean", EVOLUTION, timed=False)
def errors(scene: Scene) -> Figure:
    """How far each variable's mean is from the reference's, at each time. Part of that is the noise of few samples."""
    across = time_axis(scene)
    if (found := _errors(scene)) is None:
        return Figure("", across, _variable_axis(scene), note=NO_REFERENCE)
    return Figure("", across, _variable_axis(scene), image=Image(found, (0, found.max() or 1), palette.AMOUNTS))


@kind("errors by variable", "Error averaged over time", EVOLUTION, timed=False)
def errors_by_variable(scene: Scene) -> Figure:
    """How far each variable's mean is from the reference's, on average over the times."""
    across = _variable_axis(scene)
    if (found := _errors(scene)) is None:
        return Figure("", across, note=NO_REFERENCE)
    x, y = shapes.outline(across.limits, found.mean(1))
    bars = Mark("error", "area", x, y, scene.colour, opacity=0.65, unlisted=True)
    return Figure("", across, PlotAxis("error of the mean", (0, 1.15 * y.max() or 1)), [bars])

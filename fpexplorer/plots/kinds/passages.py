"""When paths are absorbed, and where."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Mark, PlotAxis
from fpexplorer.plots.kinds.integrals import MOST_DECIMALS
from fpexplorer.plots.kinds.kind import ABSORPTION, kind
from fpexplorer.plots.scene import Learned, Scene, survival_at

if TYPE_CHECKING:
    import pandas as pd

PASSAGES = 200_000  # about 4000 to a bin, whose height is then right to 2%
BINS = 48
TIMES = 61  # points of the survival curve
ERROR_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)  # of the passages: the survival's error is found when these have ended
SHOWN_SHARE = 0.99  # of the passages, where no t_end ends the axis

_tables: "WeakKeyDictionary[Learned, pd.DataFrame]" = WeakKeyDictionary()


def _passages(solution: Learned) -> "pd.DataFrame":
    if solution not in _tables:
        _tables[solution] = solution.passages(PASSAGES, seed=1)
    return _tables[solution]


def _with_error(value: float, error: float) -> str:
    """With four digits at most, and the error rounded up to the last of them."""
    last = int(max(np.floor(np.log10(value)) - 3, np.floor(np.log10(error or value * 1e-9))))
    step = 10.0**last
    numbers = round(value / step) * step, np.ceil(error / step) * step
    return " ± ".join(f"{number:.{-last}f}" if -MOST_DECIMALS <= last < 0 else f"{number:.4g}" for number in numbers)


def rounded_up(error: float) -> str:
    """To one digit."""
    step = 10.0 ** np.floor(np.log10(error or 1))
    return f"{np.ceil(error / step) * step:g}"


def _ended(solution: Learned) -> np.ndarray:
    times = _passages(solution)["time"].to_numpy()
    return times[np.isfinite(times)]


def _time_axis(scene: Scene) -> PlotAxis:
    if scene.equation.t_end is not None:
        return PlotAxis("t", (0, scene.equation.t_end))
    ended = _ended(scene.solution)
    longest = float(np.quantile(ended, SHOWN_SHARE)) if len(ended) else 0
    return PlotAxis("t", (0, longest or 1))


@kind("survival", "Survival", ABSORPTION, timed=False, slow=True)
def survival(scene: Scene) -> Figure:
    """The chance that a path from the start has not been absorbed yet, in a band as wide as its largest error. It does
    not come from the network.
    """
    across = _time_axis(scene)
    times = np.linspace(*across.limits, TIMES)
    shares = np.asarray(scene.solution.survival(times))
    marks = [Mark("computed", "line", times, shares, scene.colour, size=3)]
    if len(ended := _ended(scene.solution)):
        error = max(survival_at(scene.solution, t)[1] for t in np.quantile(ended, ERROR_SHARES).tolist())
        band = np.r_[times, times[::-1]], np.r_[shares - error, (shares + error)[::-1]]
        marks.append(Mark(f"± {rounded_up(error)}", "area", *band, scene.colour, opacity=0.25))
    if scene.comparison:
        known = np.asarray(scene.comparison.reference.survival(times))
        marks.append(Mark("reference", "line", times, known, palette.REFERENCE, dashed=True))
    return Figure("", across, PlotAxis("share left", (0, 1.04)), marks)


@kind("passages", "Passage times", ABSORPTION, timed=False, slow=True)
def passages(scene: Scene) -> Figure:
    """When paths from the start are absorbed, for each exit. The area under a curve is that exit's share."""
    table = _passages(scene.solution)
    across = _time_axis(scene)
    counts = table["exit"].value_counts()
    commonest = counts[counts > 0].index[: len(palette.EXITS)]
    summary = scene.solution.exit_summary()
    marks = []
    for name, colour in zip(sorted(commonest), palette.EXITS, strict=False):
        times = table["time"][table["exit"] == name].to_numpy()
        share = len(times) / len(table)
        x, y = shapes.outline(across.limits, share * shapes.histogram(times, across.limits, BINS))
        (chance, doubt), mean_time = summary[name]
        label = f"{name}: {_with_error(100 * chance, 100 * doubt)}%, mean {_with_error(*mean_time)}"
        marks.append(Mark(label, "area", x, y, colour, opacity=0.55))
    if not marks:
        return Figure("", across, note="No path is absorbed.")
    return Figure("", across, PlotAxis("density", (0, 1.1 * max(mark.y.max() for mark in marks) or 1)), marks)

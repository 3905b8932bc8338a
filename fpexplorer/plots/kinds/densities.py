"""The learned density, the reference's, and their difference, as maps."""

from collections.abc import Callable

import numpy as np

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Image, Mark, PlotAxis
from fpexplorer.plots.kinds.clouds import BINS, WELL_FILLED, similar
from fpexplorer.plots.kinds.kind import MAP, kind
from fpexplorer.plots.scene import Scene
from fpexplorer.reference import FRACTIONS

EVEN_TIMES = FRACTIONS[2:]  # the multiples of 5%
NO_REFERENCE = "This needs a reference, and none has been found so far."
BLUR = 1.3  # in cells
SPARSE_BLUR = 3  # for few samples
LEAST_GAP = 0.1  # of the peak: the least reach of a difference's axis, so that noise looks small
GAP_SCALE = 3  # a difference is coloured this many times as strongly as a density


def time_axis(scene: Scene) -> PlotAxis:
    """For an image whose columns are centred on the EVEN_TIMES."""
    t_end = scene.equation.t_end or 0
    half_column = EVEN_TIMES[0] / 2
    return PlotAxis("t", (half_column * t_end, (1 + half_column) * t_end))


def _axes(scene: Scene) -> tuple[PlotAxis, PlotAxis]:
    """Two variables, or time and the only variable."""
    first = PlotAxis(scene.names[0], scene.limits(0))
    if len(scene.pair) == 2:
        return first, PlotAxis(scene.names[1], scene.limits(1))
    return time_axis(scene), first


def _map(scene: Scene, source: Callable[..., np.ndarray | None], across: PlotAxis, up: PlotAxis) -> np.ndarray | None:
    if len(scene.pair) == 2:
        cloud = source()
        blur = BLUR if len(scene.learned()) > WELL_FILLED else SPARSE_BLUR
        return None if cloud is None else shapes.heat(cloud[:, scene.pair], across.limits, up.limits, blur=blur)
    clouds = [source(fraction) for fraction in EVEN_TIMES]
    columns = [shapes.histogram(cloud[:, scene.pair[0]], up.limits, BINS) for cloud in clouds if cloud is not None]
    return np.stack(columns, 1) if len(columns) == len(clouds) else None


def _maps(scene: Scene) -> tuple[PlotAxis, PlotAxis, np.ndarray, np.ndarray | None, float]:
    """The axes, the learned and the reference's map, and the peak of both."""
    across, up = _axes(scene)
    learned = _map(scene, scene.learned, across, up)
    reference = _map(scene, scene.reference, across, up)
    assert learned is not None
    peak = max(learned.max(), 0 if reference is None else reference.max())
    return across, up, learned, reference, float(peak) or 1.0


def _figure(scene: Scene, across: PlotAxis, up: PlotAxis, image: Image) -> Figure:
    return Figure("", across, up, image=image, square=len(scene.pair) == 2 and similar(across.limits, up.limits))


@kind("density", "Learned density", MAP)
def density(scene: Scene) -> Figure:
    """The density of the network's samples, slightly blurred."""
    across, up, learned, _, peak = _maps(scene)
    return _figure(scene, across, up, Image(learned, (0, peak), palette.AMOUNTS))


@kind("reference", "Reference density", MAP)
def reference_density(scene: Scene) -> Figure:
    """The density of an answer that was found without the network, blurred in the same way."""
    across, up, _, reference, peak = _maps(scene)
    if reference is None:
        return Figure("", across, up, note=NO_REFERENCE)
    return _figure(scene, across, up, Image(reference, (0, peak), palette.AMOUNTS))


@kind("difference", "Learned minus reference")
def difference(scene: Scene) -> Figure:
    """Where the network puts too much mass (blue, or above zero) and where too little."""
    if len(scene.pair) == 1 and scene.equation.t_end is None:
        return _difference_on_a_line(scene)
    across, up, learned, reference, peak = _maps(scene)
    if reference is None:
        return Figure("", across, up, note=NO_REFERENCE)
    reach = peak / GAP_SCALE
    return _figure(scene, across, up, Image(learned - reference, (-reach, reach), palette.DIFFERENCES))


def _difference_on_a_line(scene: Scene) -> Figure:
    across = PlotAxis(scene.names[0], scene.limits())
    if (reference := scene.reference()) is None:
        return Figure("", across, note=NO_REFERENCE)
    learned = shapes.histogram(scene.learned()[:, scene.pair[0]], across.limits, BINS)
    gap = learned - shapes.histogram(reference[:, scene.pair[0]], across.limits, BINS)
    reach = max(LEAST_GAP * learned.max(), 1.1 * np.abs(gap).max()) or 1
    x, y = shapes.outline(across.limits, gap)
    bars = Mark("difference", "area", x, y, scene.colour, opacity=0.65, unlisted=True)
    return Figure("", across, PlotAxis("density", (-reach, reach)), [bars])

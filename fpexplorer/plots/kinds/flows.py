"""The drift that pushes each path, and the current of probability that results."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Mark, PlotAxis
from fpexplorer.plots.kinds.clouds import DOTS, plane
from fpexplorer.plots.kinds.kind import kind
from fpexplorer.plots.kinds.walls import wall_marks
from fpexplorer.plots.scene import Scene

ARROWS = 17  # along each axis
CURVE_CELLS = 200
CURRENT_BLUR = 4  # cells
LEAST_ARROW = 0.02  # of the strongest flow: a weaker current would be a speck
SHOWN_DRIFT = 0.85  # the share of a drift's curve that its axis holds; the steep ends would flatten the rest
NEGLIGIBLE = 0.1  # a current below this share of the drift's own flux bρ is mostly the sampler's error


def _on_lattice(scene: Scene, field: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points over the chosen variables, and a vector field's components along them."""
    limits = [scene.limits(slot) for slot in range(len(scene.pair))]
    chosen = shapes.lattice(limits, ARROWS if len(limits) == 2 else CURVE_CELLS)
    return chosen, np.nan_to_num(field(scene.points_over(chosen))[:, scene.pair], posinf=0, neginf=0)


def _drift(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    equation = scene.among_samples(scene.equation)
    return _on_lattice(scene, lambda points: equation.drift(torch.from_numpy(points.T), scene.t or 0.0).numpy().T)


def _cell(figure: Figure) -> np.ndarray:
    return np.ptp([figure.across.limits, figure.up.limits], axis=1) / ARROWS


def _speeds(vectors: np.ndarray, figure: Figure) -> np.ndarray:
    """In cells of the lattice."""
    return np.hypot(*(vectors / _cell(figure)).T)


def _curve(scene: Scene, word: str, x: np.ndarray, y: np.ndarray, reach: float, colour: str) -> Figure:
    across = PlotAxis(scene.names[0], scene.limits())
    up = PlotAxis(word, shapes.padded((-reach, reach)))
    line = Mark(word, "line", x, y, colour, size=2.5, unlisted=True)
    return Figure("", across, up, [line, *wall_marks(scene, [across.limits, up.limits], 1)])


@kind("drift", "Drift")
def drift(scene: Scene) -> Figure:
    """Where the equation pushes a path, apart from noise and jumps. Any other variables stand at their means, and a
    crowd is the learned one.
    """
    points, vectors = _drift(scene)
    if len(scene.pair) == 1:
        reach = np.quantile(np.abs(vectors), SHOWN_DRIFT)
        return _curve(scene, "drift", points[:, 0], vectors[:, 0], reach, palette.NEUTRAL)
    figure = plane(scene, dots=DOTS // 2, opacity=0.3)
    typical = np.median(_speeds(vectors, figure))
    x, y = shapes.arrows(points, vectors, _cell(figure), typical)
    figure.marks.append(Mark("drift", "line", x, y, palette.NEUTRAL, size=1.6, unlisted=True))
    return figure


@kind("current", "Probability current", slow=True)
def current(scene: Scene) -> Figure:
    """The net flow of probability, from the learned density. It vanishes in equilibrium, circles in a driven steady
    state, and runs into an absorbing wall. Any other variables stand at their means. On a line it is averaged over 2%
    of the axis, since a density's slope has more error than the density.
    """
    points, vectors = _on_lattice(scene, lambda points: scene.solution.current(points, scene.t))
    density = scene.solution.density(scene.points_over(points), scene.t)
    flux = _drift(scene)[1] * density[:, None]
    if len(scene.pair) == 1:
        averaged = vectors[:, 0].copy()
        inside = density > 0  # the zeros beyond a wall must not dilute the current into it
        averaged[inside] = ndimage.gaussian_filter1d(averaged[inside], CURRENT_BLUR)
        strongest = np.abs(averaged).max()
        pushed = np.abs(flux).max()
        figure = _curve(scene, "current", points[:, 0], averaged, max(strongest, pushed), scene.colour)
    else:
        figure = plane(scene, dots=DOTS // 2, opacity=0.3)
        speeds = _speeds(vectors, figure)
        strongest = speeds.max()
        pushed = _speeds(flux, figure).max()
        typical = max(strongest, pushed)
        seen = speeds >= LEAST_ARROW * typical
        x, y = shapes.arrows(points[seen], vectors[seen], _cell(figure), typical)
        figure.marks.append(Mark("current", "line", x, y, palette.ADVERSARY, size=2.2, unlisted=True))
    return replace(figure, title="Probability current: next to none") if strongest < NEGLIGIBLE * pushed else figure

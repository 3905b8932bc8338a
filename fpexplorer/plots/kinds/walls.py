"""Walls and stop regions, as marks for other figures."""

import numpy as np
import torch

from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Mark
from fpexplorer.plots.scene import Scene
from fpexplorer.plots.shapes import Limits
from fpexplorer.problem.stated.boundaries import Edge

STOP_CELLS = 96  # along each axis
STYLES = {Edge.ABSORBING: ("absorbing wall", palette.ABSORBING), Edge.SEALED: ("reflecting wall", palette.NEUTRAL)}
IMPLIED = "implied wall"  # one that the equation brings with it, such as 0 for a population


def _across_figure(place: float, slot: int, limits: list[Limits]) -> np.ndarray:
    """A straight line (3, 2) at one value of the variable in `slot`, with a gap after it."""
    line = np.column_stack([[place, place, np.nan], [*limits[1 - slot], np.nan]])
    return line[:, ::-1] if slot else line


def _stop_line(scene: Scene, limits: list[Limits], variables: int) -> np.ndarray:
    assert scene.equation.stop_level is not None
    chosen = shapes.lattice(limits[:variables], STOP_CELLS if variables == 2 else STOP_CELLS**2)
    points = torch.from_numpy(scene.points_over(chosen).T)
    level = np.nan_to_num(scene.equation.stop_level(points, scene.t or 0.0).numpy().ravel())
    if variables == 2:
        return np.column_stack(shapes.level_lines(level.reshape(STOP_CELLS, -1), limits[0], limits[1], np.zeros(1)))
    crossings = chosen[1:, 0][np.diff(level > 0)]
    return np.concatenate([np.empty((0, 2)), *(_across_figure(place, 0, limits) for place in crossings)])


def wall_marks(scene: Scene, limits: list[Limits], variables: int) -> list[Mark]:
    """The walls at the scene's time, in a figure whose first `variables` axes are the chosen variables."""
    marks = []
    for edge, (name, colour) in STYLES.items():
        lines = [np.empty((0, 2))]
        for slot, variable in enumerate(scene.pair[:variables]):
            walls = [wall for wall in scene.equation.domain.with_edge(edge) if variable in wall.variables]
            places = [float(wall.place_at(scene.t or 0.0)) for wall in walls]
            low, high = limits[slot]
            lines += [_across_figure(place, slot, limits) for place in places if low <= place <= high]
        if edge is Edge.ABSORBING and scene.equation.stop_level is not None:
            lines.append(_stop_line(scene, limits, variables))
        x, y = np.concatenate(lines).T
        if np.isfinite(x).any():
            implied = edge is Edge.SEALED and not scene.equation.model.domain.with_edge(edge)
            label = IMPLIED if implied else name
            marks.append(Mark(label, "line", x, y, colour, size=4, glides=scene.equation.stop_level is None))
    return marks

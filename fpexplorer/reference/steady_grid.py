"""A steady state, or the survivors' long-time law with its passages, on a grid in one or two dimensions."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from fpexplorer.passages.law import PassageLaw, Rate, stops_on_walls
from fpexplorer.paths.exits import resets, wall_places
from fpexplorer.problem import Equation
from fpexplorer.reference import volumes
from fpexplorer.reference.axes import Axis, fitted_axes
from fpexplorer.reference.laws import cloud_size, start_law
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.refinement import GridAnswer, refined
from fpexplorer.reference.survey import SteadySurvey
from fpexplorer.reference.table import Table, mesh, middles, shared_out
from fpexplorer.work import announce, checkpoint

CELLS = {1: (800, 1600, 3200), 2: (48, 96, 192, 384)}
FITTING_ROUNDS = 5
CONNECTED = 0.004  # the most by which the ends of different starts may differ
STEPS_PER_DOUBLING = {1: 16, 2: 6}  # of the time in a passage, on the coarsest grid. They grow with the cells
MOST_DOUBLINGS = 100
FOLLOWED = 1e-6  # the share of survivors at which a passage ends


def _long_time_law(grid: volumes.Operator, edges: Sequence[np.ndarray]) -> Table | None:
    """None unless the lower and the upper half of each axis lead to the same law."""
    centres = mesh([middles(axis) for axis in edges])
    halves = np.stack([side for x in centres for side in (x <= np.median(x), x >= np.median(x))], 1)
    ends = volumes.long_time_masses(grid, halves / halves.sum(0))
    return Table(edges, ends.mean(1)) if np.abs(ends - ends[:, :1]).sum(0).max() < CONNECTED else None


def _passages(grid: volumes.Operator, masses: np.ndarray, steps: int) -> PassageLaw:
    """By steps that double, until nearly all is absorbed or the survivors have reached their long-time law."""
    final = volumes.long_time_masses(grid, masses[:, None])[:, 0]
    dt = 1 / float(np.abs(grid.matrix.diagonal()) @ masses)
    times = [0.0]
    absorbed = [np.zeros(len(grid.exit_rates))]
    for _ in range(MOST_DOUBLINGS):
        checkpoint()
        stage = volumes.Stage(grid, dt)
        for _ in range(steps):
            masses, taken = volumes.step(masses, stage, stage)
            times.append(times[-1] + dt)
            absorbed.append(absorbed[-1] + taken)
        if masses.sum() < FOLLOWED or np.abs(masses - masses.sum() * final).sum() < 1e-4 * masses.sum() ** 0.5:
            break
        dt = times[-1] / steps
    return PassageLaw(np.array(times), np.array(absorbed), (grid.exit_rates @ final).clip(0))


def solve_steady(equation: Equation, axes: Sequence[Axis], cells: int, central: bool = False) -> GridAnswer | None:
    checkpoint()
    edges = [axis.edges(cells) for axis in axes]
    grid = volumes.operator(equation, edges, 0.0, central=central)
    table = _long_time_law(grid, edges)
    if table is None:
        return None
    law = None
    if equation.absorbs and (equation.initial is not None or grid.returns):
        if equation.initial is None:
            start = grid.returned(table.masses)
        else:
            start = shared_out(start_law(equation).cloud(cloud_size(2)), edges)
        steps = round(STEPS_PER_DOUBLING[len(axes)] * cells / CELLS[len(axes)][0])
        law = _passages(grid.without_reset(), start / start.sum(), steps)
        if len(axes) == 1:
            law = replace(law, find_stops=partial(stops_on_walls, law, wall_places(equation)))
    return GridAnswer(cells, {0.0: table}, lambda _: table, law, Rate((grid.exit_rates @ table.masses).clip(0), 0.0))


def steady_axes(survey: SteadySurvey, central: bool = False) -> list[Axis] | None:
    """They cover every well, and every absorbing wall with the start and the reset."""
    equation = survey.equation
    kept: list[list[float]] = [[] for _ in equation.variables]
    for wall in equation.domain.absorbing_walls:
        for variable in wall.variables:
            kept[variable].append(wall.place)
    for _, variable, value in resets(equation):
        kept[variable].append(value)
    if equation.absorbs and equation.initial is not None:
        for values, start in zip(kept, survey.start[0], strict=True):
            values += [start.min().item(), start.max().item()]

    def solve(edges: Sequence[np.ndarray]) -> Table | None:
        with suppress(RuntimeError):  # a singular matrix
            return _long_time_law(volumes.operator(equation, edges, 0.0, central=central), edges)
        return None

    points = np.concatenate([survey.points.numpy(), survey.resting.numpy()], 1)
    cells = CELLS[equation.dimension][0] * 4 // 3
    return fitted_axes(equation, solve, points, [np.array(values) for values in kept], cells, FITTING_ROUNDS)


def steady_grid_reference(survey: SteadySurvey) -> Reference | None:
    equation = survey.equation
    if not volumes.suits(equation):
        return None
    announce("solving on a grid")
    levels = CELLS[equation.dimension][: 2 if equation.jumps else 3 if equation.absorbs else None]  # those cost more
    for central in (False, True)[: equation.dimension]:  # barriers need the first flux, and fast rotation the second
        axes = steady_axes(survey, central)
        answers = (solve_steady(equation, axes, cells, central) for cells in levels) if axes else ()
        if reference := refined(equation, answers, len(levels), dear=equation.dimension > 1):
            return reference
    return None

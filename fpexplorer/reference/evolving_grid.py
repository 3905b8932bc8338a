"""An evolution on a grid in one or two dimensions. Each epoch has a grid of its own, so early times are resolved."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from fpexplorer.passages.law import PassageLaw, stops_on_walls
from fpexplorer.passages.stops import NO_EXIT, Stops
from fpexplorer.paths.exits import exits_of, wall_places
from fpexplorer.paths.forcing import wall_may_leap
from fpexplorer.paths.timeline import subdivided
from fpexplorer.reference import volumes
from fpexplorer.reference.axes import OPEN_MASS, Axis, axis_for, rim_mass
from fpexplorer.reference.laws import cloud_size, start_law
from fpexplorer.reference.reference import JUDGED, LEAST_SURVIVAL, Reference, judged_before
from fpexplorer.reference.refinement import GridAnswer, refined
from fpexplorer.reference.survey import EvolvingSurvey
from fpexplorer.reference.table import Table, middles, shared_out
from fpexplorer.work import announce, checkpoint

CELLS = {1: (200, 400, 800, 1600, 3200), 2: (32, 64, 128)}
EPOCHS = (0.0, 0.001, 0.01, 0.05, 0.2, 1.0)
COMPARED = (0.001, 0.003, 0.025, 0.1, 0.35, 0.65, 0.95, 1.0)  # the times at which two grids must agree
# Steps on the coarsest grid. They double with the cells.
STEPS = {1: 2, 2: 1}  # between two kept times, by dimension; the first interval gets three times as many
STEPS_PER_SWING = 4  # while a coefficient crosses its whole range
MOST_VARYING_STEPS = 2500  # on one grid, if each needs its own matrices
SCANNED = 8192  # times at which the coefficients are looked at
PARTS = 64  # of a cell, in a mean over the paths that outlast t_end
LAST = 1 - 1e-7  # of t_end, at which bounds may meet and a drift may be singular


class Plan:
    """What the grids of all sizes share: the axes of each epoch, and a clock that runs as the coefficients change."""

    def __init__(self, survey: EvolvingSurvey) -> None:
        self.equation = survey.equation
        self.t_end = survey.t_end
        self._survey = survey
        self.ticks = np.linspace(0, self.t_end, SCANNED + 1)
        self.swings = self._swings()

    def _swings(self) -> np.ndarray:
        """How often, by each of the `ticks`, the coefficients and the bounds have crossed their ranges."""
        equation = self.equation
        t = torch.from_numpy(middles(self.ticks))[None]
        entries = [torch.as_tensor(wall.place_at(t)).expand_as(t) for wall in equation.domain.absorbing_walls]
        if equation.mentions_time:
            x = equation.domain.fold(equation.example)[:, :6].T[..., None].expand(-1, -1, SCANNED)
            parts = equation.drift(x, t[None]), equation.noise(x, t[None]).variances().expand_as(x)
            entries += [part.flatten(0, 1) for part in parts]
        values = torch.cat([0 * t, *entries]).nan_to_num(0, 0, 0).numpy()
        changes = np.nan_to_num(np.abs(np.diff(values)) / np.ptp(values, axis=1, keepdims=True)).max(0)
        return np.r_[0, 0, changes.cumsum()]

    def placed(self, t: float) -> tuple[float, float]:
        """The offset and the factor that carry a grid from between the bounds at the start to between those at `t`."""
        domain = self.equation.domain
        if not domain.moves:
            return 0.0, 1.0
        first_low, first_high = (bound.item() for bound in domain.bounds_at(0.0))
        low, high = (bound.item() for bound in domain.bounds_at(t))
        factor = (high - low) / (first_high - first_low) if np.isfinite(high - low) else 1.0
        return (low - factor * first_low if np.isfinite(low) else high - first_high), factor

    def axes(self) -> list[list[Axis]] | None:
        """None if some variable has no spread."""
        found = []
        for start, end in pairwise(EPOCHS):
            clouds: list[np.ndarray] = []
            for t, x, log_survival in self._survey.moments:
                if start * self.t_end <= t <= end * self.t_end and (log_survival > -30 or not clouds):
                    offset, factor = self.placed(min(t, LAST * self.t_end))
                    clouds.append((x[0].numpy() - offset) / factor)
            points = np.concatenate(clouds, 1)
            if not (np.ptp(points, axis=1) > 1e-9 * np.abs(points).max(1)).all():
                return None
            found.append([axis_for(self.equation, i, values) for i, values in enumerate(points)])
        return found

    def steps(self, start: float, end: float, level: int) -> np.ndarray:
        """The ends of the steps between two times."""
        times = np.union1d(self.ticks[(self.ticks > start) & (self.ticks < end)], [start, end])
        least = STEPS[self.equation.dimension] * (1 if start else 3)
        clock = least * (times - start) / (end - start) + STEPS_PER_SWING * np.interp(times, self.ticks, self.swings)
        count = round(clock[-1] - clock[0]) * 2**level
        return np.interp(np.linspace(clock[0], clock[-1], count + 1), clock, times)


class Evolution:
    """The masses on one size of grid, at every kept time. Without `resetting`, walls keep what they absorb."""

    def __init__(self, plan: Plan, axes: Sequence[Sequence[Axis]], level: int, resetting: bool = True) -> None:
        self._plan = plan
        self._level = level
        self._resetting = resetting
        equation = plan.equation
        self.cells = CELLS[equation.dimension][level]
        self._edges = [[axis.edges(self.cells) for axis in epoch] for epoch in axes]
        self._stage: tuple[int, float, volumes.Stage] | None = None
        self._masses = {0.0: shared_out(start_law(equation).cloud(cloud_size(2)), self._edges[0])}
        times = [0.0]
        taken = [np.zeros(len(exits_of(equation)))]
        for start, end in pairwise((0.0, *JUDGED)):
            self._masses[end], steps, absorbed = self._advanced(start, end)
            times += steps
            taken += absorbed
        self._stage = None
        find_stops = self._stops if equation.dimension == 1 else None
        self.law = PassageLaw(np.array(times), np.cumsum(taken, 0), 0 * taken[0], find_stops=find_stops)

    def _stops(self) -> Stops:
        stops = stops_on_walls(self.law, wall_places(self._plan.equation))
        if not self.survival(1.0) > 0:
            return stops
        table = self.table(1.0)
        edges = table.edges[0]
        x = middles(subdivided(edges, PARTS))
        weights = table.masses.repeat(PARTS) * self.survival(1.0) / PARTS
        return Stops.joined(stops, Stops.of(self._plan.t_end, NO_EXIT, x[:, None], weights))

    def _epoch(self, fraction: float) -> int:
        return max(bisect_left(EPOCHS, fraction) - 1, 0)

    def _edges_at(self, epoch: int, t: float) -> list[np.ndarray]:
        offset, factor = self._plan.placed(t)
        return [offset + factor * axis for axis in self._edges[epoch]]

    def _new_stage(self, epoch: int, t: float, dt: float) -> volumes.Stage:
        edges = self._edges_at(epoch, t)
        speeds = None
        if self._plan.equation.domain.moves:
            speeds = (edges[0] - self._edges_at(epoch, t - dt / 100)[0]) / (dt / 100)
        grid = volumes.operator(self._plan.equation, edges, t, speeds)
        return volumes.Stage(grid if self._resetting else grid.without_reset(), dt)

    def _stages(self, epoch: int, t: float, dt: float) -> tuple[volumes.Stage, volumes.Stage]:
        if self._plan.swings[-1]:
            return self._new_stage(epoch, t + volumes.GAMMA * dt, dt), self._new_stage(epoch, t + dt, dt)
        known = self._stage
        if known is None or known[0] != epoch or abs(known[1] / dt - 1) > 1e-4:
            known = self._stage = epoch, dt, self._new_stage(epoch, t, dt)
        return known[2], known[2]

    def _advanced(self, start: float, end: float) -> tuple[np.ndarray, list[float], list[np.ndarray]]:
        """The masses at `end` from those at the kept time `start`, with each step's end and what the exits took."""
        epoch = self._epoch(end)
        masses = self._masses[start]
        if epoch != self._epoch(start):
            masses = Table(self._edges[epoch - 1], masses).on(self._edges[epoch])
        times = self._plan.steps(start * self._plan.t_end, min(end, LAST) * self._plan.t_end, self._level).tolist()
        absorbed = []
        for t, later in pairwise(times):
            checkpoint()
            masses, taken = volumes.step(masses, *self._stages(epoch, t, later - t))
            absorbed.append(taken)
        return masses, times[1:], absorbed

    def survival(self, fraction: float) -> float:
        return float(self._masses[fraction].sum())

    @np.errstate(all="ignore")
    def table(self, fraction: float) -> Table:
        kept = judged_before(fraction)
        fraction = kept if fraction <= kept * (1 + 1e-9) else fraction
        masses = self._masses[kept] if fraction == kept else self._advanced(kept, fraction)[0]
        edges = self._edges_at(self._epoch(fraction), min(fraction, LAST) * self._plan.t_end)
        return Table(edges, masses / masses.sum())


def solve_evolving(plan: Plan, axes: Sequence[Sequence[Axis]], level: int) -> GridAnswer | None:
    """None if mass comes to an open edge of the grid, or rounding has lost some."""
    equation = plan.equation
    run = Evolution(plan, axes, level)
    tables = {fraction: run.table(fraction) for fraction in JUDGED if not run.survival(fraction) < LEAST_SURVIVAL}
    borne = OPEN_MASS[1] * (1 if level else 10)  # the coarsest grid's rim is wide, and it gives no answer by itself
    if not all(rim_mass(equation, table, min(f, LAST) * plan.t_end) < borne for f, table in tables.items()):
        return None
    first = Evolution(plan, axes, level, resetting=False) if equation.domain.resets else run
    if not abs(first.survival(1.0) - first.law.left) < OPEN_MASS[1]:
        return None
    compared = {fraction: table for fraction, table in tables.items() if fraction in COMPARED}
    return GridAnswer(run.cells, compared, run.table, first.law if equation.absorbs else None)


def evolving_grid_reference(survey: EvolvingSurvey) -> Reference | None:
    """In a plane it declines matrices that change at every step, and transport with no noise, which it would ripple."""
    equation = survey.equation
    if not volumes.suits(equation) or wall_may_leap(equation):
        return None
    plan = Plan(survey)
    noisy = equation.noise(equation.domain.fold(equation.example), 0.37 * plan.t_end).variances().any(-1).all()
    if (equation.dimension == 2 and (plan.swings[-1] or not noisy)) or (axes := plan.axes()) is None:
        return None
    announce("solving on a grid")
    varying_steps = (STEPS[1] * len(JUDGED) + STEPS_PER_SWING * plan.swings[-1]) * bool(plan.swings[-1])
    levels = [k for k in range(len(CELLS[equation.dimension])) if varying_steps * 2**k <= MOST_VARYING_STEPS]
    answers = (solve_evolving(plan, axes, level) for level in levels)
    return refined(equation, answers, len(levels), dear=equation.dimension > 1 or bool(varying_steps))

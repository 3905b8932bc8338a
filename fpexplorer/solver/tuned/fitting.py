"""Mixtures fitted to the pilot's clouds: the warm start, and the answer wherever Newton's steps cannot go."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from fpexplorer.paths.clouds import surviving
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import Node
from fpexplorer.solver.tuned import clustering
from fpexplorer.solver.tuned.clustering import Points
from fpexplorer.solver.tuned.pilot import Cloud
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.task import Task, Training, Update
from fpexplorer.work import announce

MOST_DIMENSIONS = 4
MOST_FOLDED = 2  # variables with a mirror or a period: each doubles the images that a point has
COMPONENTS = {1: 24, 2: 56, 3: 96, 4: 128}
FAMILY_COMPONENTS = {1: 8, 2: 32, 3: 40, 4: 48}  # on a line, more get too narrow to blend, and make false peaks
EVOLVING_COMPONENTS = {1: 24, 2: 48, 3: 64, 4: 64}
QUICK_POINTS = 8192
FAMILY_QUICK_POINTS = 98_304  # over all settings
FIRST_ITERATIONS = 12
FOLLOWING_ITERATIONS = 6  # at each later time, from the shape at the one before
STEPS = 24
QUICK_ITERATIONS_PER_STEP = 4
FULL_STEPS = 6  # the last ones, on all the points
FAMILY_FULL_STEPS = 16  # a quick iteration has few points per setting, and its noise makes the polynomials wiggle


def suits(task: Task) -> bool:
    return task.equation.dimension <= MOST_DIMENSIONS and int(task.chart.folded.sum()) <= MOST_FOLDED


def components_for(task: Task) -> int:
    table = FAMILY_COMPONENTS if task.grid.names else COMPONENTS if task.equation.t_end is None else EVOLVING_COMPONENTS
    return table[task.equation.dimension]


def _points(task: Task, cloud: Cloud, frame: FrameTable, masses: Tensor | None = None) -> Points:
    placing = frame.at(task.terms)
    points = Points.of(task.charted(cloud.x, cloud.t), masses, placing, task.chart, task.random)
    if task.equation.stop_level is None:
        return points
    chart = task.chart.at(task.equation.domain, cloud.t)

    def stopped(y: Tensor) -> Tensor:
        return ~surviving(task.equation, chart.inverse(chart.fold(placing.placed(y))), cloud.t)[:, 0]

    return replace(points, stopped=stopped)


def _improved(task: Task, table: Tensor, points: Points, iterations: int, first_turn: int | None = 0) -> Tensor:
    """A shape's table, fitted to another part of the points at each iteration, or with no `first_turn` to all."""
    quick = max(256, FAMILY_QUICK_POINTS // len(task.grid)) if task.grid.names else QUICK_POINTS
    for iteration in range(iterations):
        shape = Mixture.of_table(table, task.terms, task.equation.dimension)
        part = points if first_turn is None else points.part(quick, first_turn + iteration)
        table = clustering.improved(shape, part.with_unseen(shape)).table_from(table, task.terms)
        task.effort.add(part.seconds(shape.components))
    return table


def _first_shape(task: Task, points: Points) -> Tensor:
    announce("fitting the network to the paths")
    seeds = clustering.seeded(points.part(QUICK_POINTS // len(task.grid)), components_for(task), task.random)
    return _improved(task, seeds.table(task.terms), points, FIRST_ITERATIONS)


def first_node(task: Task, cloud: Cloud) -> Node:
    frame = task.frame_table(Frame.of_cloud(task.charted(cloud.x, cloud.t), task.chart))
    return Node(0.0, frame, _first_shape(task, _points(task, cloud, frame)))


class SteadyFit:
    def __init__(self, task: Task, cloud: Cloud, frame: FrameTable, masses: Tensor | None) -> None:
        self._task = task
        self._points = _points(task, cloud, frame, masses)
        self._meter = ResidualMeter(task)
        self.node = Node(0.0, frame, _first_shape(task, self._points))

    def steps(self) -> Training:
        task = self._task
        yield Update(task.sampler([self.node]), "warm start", STEPS)
        quick_steps = STEPS - (FAMILY_FULL_STEPS if task.grid.names else FULL_STEPS)
        for step in range(STEPS):
            table = self.node.mixture
            assert table is not None
            if step < quick_steps:
                table = _improved(
                    task, table, self._points, QUICK_ITERATIONS_PER_STEP, step * QUICK_ITERATIONS_PER_STEP
                )
            else:
                table = _improved(task, table, self._points, 1, None)
            self.node = replace(self.node, mixture=table)
            sampler = task.sampler([self.node])
            yield Update(sampler, "training", STEPS - step - 1, *self._meter(sampler))


class EvolvingFit:
    """`nodes` has one for each of the pilot's frames, with a mixture where there is a cloud too.

    Each mixture starts from the one before. A thin component never widens by that, so where the law had sharp edges,
    the mixture is seeded afresh whenever the time has grown by the factor `ageing`.
    """

    def __init__(self, task: Task, frames: dict[float, Frame], clouds: list[Cloud], ageing: float | None) -> None:
        self._task = task
        self._index = {t: index for index, t in enumerate(frames)}
        self.nodes = [
            Node(task.fraction(t), FrameTable.of(frame, task.terms), None, False) for t, frame in frames.items()
        ]
        table = None
        seeded_at = 0.0
        for cloud in clouds:
            points = self._points(cloud)
            if table is None or (ageing and cloud.t > ageing * seeded_at):
                table = _first_shape(task, points)
                seeded_at = cloud.t
            elif not task.grid.names:
                table = clustering.refreshed(Mixture.unpacked(table, task.equation.dimension), points).packed()
            table = _improved(task, table, points, FOLLOWING_ITERATIONS * (2 if task.grid.names else 1))
            self._keep(cloud, table)

    def _points(self, cloud: Cloud) -> Points:
        return _points(self._task, cloud, self.nodes[self._index[cloud.t]].frame)

    def _keep(self, cloud: Cloud, table: Tensor) -> None:
        index = self._index[cloud.t]
        self.nodes[index] = replace(self.nodes[index], mixture=table, shaped=True)

    def refine(self, clouds: list[Cloud]) -> Iterator[int]:
        """Fit these clouds again, with all their points. Yields how many are left."""
        for done, cloud in enumerate(clouds, 1):
            table = self.nodes[self._index[cloud.t]].mixture
            assert table is not None
            points = self._points(cloud)
            table = _improved(self._task, table, points, FOLLOWING_ITERATIONS, FOLLOWING_ITERATIONS)
            self._keep(cloud, _improved(self._task, table, points, 2, None))
            yield len(clouds) - done

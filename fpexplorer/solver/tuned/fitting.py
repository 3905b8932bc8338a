"""Mixtures fitted to the pilot's clouds: the warm start, and the answer wherever Newton's steps cannot go."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths.clouds import surviving
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import TimeNode, TunedSampler
from fpexplorer.solver.tuned import agreement, clustering, groups
from fpexplorer.solver.tuned.clustering import Points
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.task import Cloud, Result, Task, Training, Update
from fpexplorer.work import announce

MOST_DIMENSIONS = 4
MOST_FOLDED = 2  # variables with a mirror or a period: each doubles the images that a point has
COMPONENTS = {1: 24, 2: 56, 3: 96, 4: 128}  # by dimension, at first
FAMILY_COMPONENTS = {1: 8, 2: 56, 3: 40, 4: 48}  # on a line, more get too narrow to blend, and make false peaks
POLISHED_SIZE = 500  # weights of a mixture that Newton's steps can still afford
QUICK_POINTS = 8192
FAMILY_QUICK_POINTS = 98_304  # over all settings
FIRST_ITERATIONS = 12
FOLLOWING_ITERATIONS = 6  # at each later time, from the shape at the one before
STEPS = 20
QUICK_ITERATIONS_PER_STEP = 3
FULL_STEPS = 4  # the last ones, on all the points
FAMILY_FULL_STEPS = 16  # a quick iteration has few points per setting, and its noise makes the polynomials wiggle
GROWING_SECONDS = 5.0  # nominal, at the default budget
WORTHWHILE = 0.01  # the gain in log-likelihood per point, below which more components are not tried
STRAY = 10.0  # below the usual log-density
HELD_BACK = 8  # one path in so many
UNFITTED = "The network did not fit the simulated paths within its budget. Raise budget to go on."

Item = TypeVar("Item")


def suits_mixture(task: Task, most_dimensions: int = MOST_DIMENSIONS) -> bool:
    return task.equation.dimension <= most_dimensions and int(task.chart.folded.sum()) <= MOST_FOLDED


def evenly_picked(items: list[Item], most: int) -> list[Item]:
    """The first, the last, and others evenly between them."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def held_back(task: Task, cloud: Cloud) -> tuple[Cloud, Cloud]:
    """The points to learn from, shuffled, and those of some other paths to test with."""
    count = cloud.x.shape[-1] // HELD_BACK
    rest = count + torch.randperm(cloud.x.shape[-1] - count, generator=task.random)
    effective_size = cloud.effective_size / HELD_BACK
    seen = Cloud(cloud.t, cloud.x[..., rest], cloud.effective_size - effective_size)
    unseen = Cloud(cloud.t, cloud.x[..., :count], effective_size)
    return seen, unseen


def misfit_of(task: Task, sampler: TunedSampler, seen: Cloud, unseen: Cloud) -> float:
    """The distance to the points that were learned from, or by how much that to the others exceeds chance."""
    to_seen, to_unseen = agreement.distances_to(task, sampler, seen, unseen)
    return max(to_seen, to_unseen - agreement.chance(unseen.effective_size, task.equation.dimension))


def _points(task: Task, cloud: Cloud, frame: FrameTable) -> Points:
    placing = frame.at(task.terms)
    points = Points.of(task.charted(cloud.x, cloud.t), None, placing, task.chart, task.random)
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
    components = (FAMILY_COMPONENTS if task.grid.names else COMPONENTS)[task.equation.dimension]
    seeds = clustering.seeded(points.part(QUICK_POINTS // len(task.grid)), components, task.random)
    return _improved(task, seeds.table(task.terms), points, FIRST_ITERATIONS)


def first_node(task: Task, cloud: Cloud) -> TimeNode:
    frame = task.frame_table(Frame.of_cloud(task.charted(cloud.x, cloud.t), task.chart))
    return TimeNode(0.0, frame, _first_shape(task, _points(task, cloud, frame)))


def _grouped_shape(task: Task, points: Points, count: int) -> Tensor:
    """A component for each of `count` groups of the points."""
    y = points.y[0, 0]
    task.effort.add(groups.seconds(y, count))
    return groups.as_mixture(y, count, task.random).narrowed(points.widest).table(task.terms)


def _likelihood(task: Task, table: Tensor, points: Points) -> float:
    """The mean log-density of the points at the first setting. A stray one cannot rule it."""
    logs = clustering.log_densities(Mixture.of_table(table, task.terms, task.equation.dimension), points.y[0])
    return float(logs.clamp(min=logs.median() - STRAY).mean())


def grow_mixture(task: Task, cloud: Cloud) -> Training:
    """A steady mixture by EM, and then ever larger ones for as long as the paths object and the budget lasts."""
    seen, unseen = held_back(task, cloud)
    frame = task.frame_table(Frame.of_cloud(task.charted(cloud.x, 0.0), task.chart))
    points = _points(task, seen, frame)
    tested = _points(task, unseen._replace(x=unseen.x[..., :: 1 + unseen.x.shape[-1] // QUICK_POINTS]), frame)
    meter = ResidualMeter(task)
    table = _first_shape(task, points)

    def update(left: int) -> Update:
        sampler = task.sampler([TimeNode(0.0, frame, table)])
        return Update(sampler, "training", left, *meter(sampler))

    yield Update(task.sampler([TimeNode(0.0, frame, table)]), "warm start", STEPS)
    quick_steps = STEPS - (FAMILY_FULL_STEPS if task.grid.names else FULL_STEPS)
    for step in range(STEPS):
        if step < quick_steps:
            table = _improved(task, table, points, QUICK_ITERATIONS_PER_STEP, step * QUICK_ITERATIONS_PER_STEP)
        else:
            table = _improved(task, table, points, 1, None)
        yield (last := update(STEPS - step - 1))
    tolerance = max(task.tolerance, agreement.chance(seen.effective_size, task.equation.dimension) / 2)

    def judged(sampler: TunedSampler) -> tuple[float, float, float, TunedSampler]:
        """In this order, fits are preferred. Among those that are near enough, the likelihood tells a lumpy one."""
        misfit = misfit_of(task, sampler, seen, unseen)
        return max(misfit, tolerance), -_likelihood(task, table, tested), misfit, sampler

    best = judged(last.sampler)
    # Lumps show only in a density that can be looked at whole. On a surface, thinner components would gain for ever.
    lumps_show = task.equation.dimension <= groups.OVERLAPPING_DIMENSIONS and task.structure.surface is None
    gain = math.inf
    until = task.allowance(GROWING_SECONDS)
    count = 2 ** table.shape[1].bit_length()
    while (
        (best[0] > tolerance or (lumps_show and gain > WORTHWHILE))
        and not task.grid.names
        and task.effort.within(until)
    ):
        if (count := 2 * count) * groups.LEAST_SIZE > seen.x.shape[-1]:
            break
        table = _grouped_shape(task, points, count)
        for _ in range(min(FULL_STEPS, int((until - task.effort.spent) / 2 / points.seconds(count)))):
            table = _improved(task, table, points, 1, None)
            yield update(1)
        yield (last := update(0))
        larger = judged(last.sampler)
        gain = best[1] - larger[1]
        best = min(best, larger, key=lambda each: each[:2])
    *_, misfit, sampler = best
    poor = misfit > 2 * tolerance and not task.grid.names
    return Result(
        sampler, math.hypot(misfit, agreement.chance(seen.effective_size, task.equation.dimension)), (UNFITTED,) * poor
    )


def follow_family(task: Task, nodes: list[TimeNode], clouds: list[Cloud]) -> Training:
    """A mixture for each of the shaped nodes, first from the one before it and then from all its cloud's points."""
    shaped = list(zip((index for index, node in enumerate(nodes) if node.shaped), clouds, strict=True))
    tables = [_first_shape(task, _points(task, clouds[0], nodes[shaped[0][0]].frame))]
    for index, cloud in shaped:
        tables.append(_improved(task, tables[-1], _points(task, cloud, nodes[index].frame), 2 * FOLLOWING_ITERATIONS))
        nodes[index] = replace(nodes[index], mixture=tables[-1])
    yield Update(task.sampler(nodes), "warm start", len(clouds))
    meter = ResidualMeter(task)
    for done, (index, cloud) in enumerate(shaped, 1):
        points = _points(task, cloud, nodes[index].frame)
        table = _improved(task, tables[done], points, FOLLOWING_ITERATIONS, FOLLOWING_ITERATIONS)
        nodes[index] = replace(nodes[index], mixture=_improved(task, table, points, 2, None))
        sampler = task.sampler(nodes)
        yield Update(sampler, "training", len(clouds) - done, *meter(sampler))
    return Result(sampler, agreement.distances_to(task, sampler, clouds[-1])[0])

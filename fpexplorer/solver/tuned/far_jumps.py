"""From noise, with jumps: a law with a narrow core and far tails, and no cloud to tell their sizes."""

from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.solver.tuned import clustering, march_start
from fpexplorer.solver.tuned.components import COMPONENTS
from fpexplorer.solver.tuned.gaussian import first_moments
from fpexplorer.solver.tuned.march_start import Start
from fpexplorer.solver.tuned.task import Task, even_normals

CORE_POINTS = 256
LANDINGS = 96
SHORTEST_JUMP = 2.5  # in the core's widths. Shorter ones are part of the core
BEND = 6.0  # in the first core's widths, at which the chart turns logarithmic
ROUNDS = 20


def bent_round(task: Task, centre: Tensor, scale: Tensor) -> Task:
    """With a chart that is straight within `scale` of `centre`, and logarithmic beyond."""
    chart = task.chart
    scale = (scale * chart.derivatives(centre)[0]).where(~chart.periodic, torch.inf)
    return replace(task, chart=replace(chart, tail_centre=chart(centre), tail_scale=scale))


def for_steady_flights(task: Task) -> Task:
    """The chart bends round the start, at the length that is flown in a unit of time."""
    start = task.equation.initial
    centre = task.terms.new_zeros(1, 1)
    if not task.equation.flights or task.chart.logarithmic.any():
        return task
    if start is not None:
        centre = centre + start.centre.mean()
    return bent_round(task, centre, _flown(task, centre[None], 1.0).amin(0))


def _flown(task: Task, x: Tensor, t: float) -> Tensor:
    """The length over which stable noise spreads a point in the time t, and 0 if there is none."""
    equation = task.equation
    flights = equation.flights
    length = torch.ones_like(x) * bool(flights)
    for _ in range(ROUNDS if flights else 0):
        length = length * (t * sum(term.pace(x, equation.inputs(x, 0.0), length) for term in flights)) ** 0.6
    return length


def find_start(task: Task) -> Start | None:
    """Shortly after a point start: the paths that have not jumped far, and those that have done so once.

    None if the first part is an atom.
    """
    equation = task.equation
    initial = first_moments(task)
    if initial.frame.alive.all():
        return march_start.find_start(task)
    t, law, _ = march_start.linearised(task, initial, march_start.FIRST_TIMES[-1])
    width = torch.hypot(law.scale, _flown(task, law.mean, t))
    if not (width > 0).all():
        return None
    task = bent_round(task, law.mean[0], BEND * width[0])
    core = law.mean + width * even_normals(1, CORE_POINTS)
    points = [core]
    masses = [torch.ones_like(core)]
    for term in equation.jumps:
        moves, rates = term.landings(core, equation.inputs(core, t), SHORTEST_JUMP * width, LANDINGS)
        points += list(core + moves)
        masses += list((t * rates).expand_as(moves))
    u = task.chart(equation.domain.fold(torch.cat(points, -1)))
    weights = torch.cat(masses, -1)[:, 0]
    return Start(task, t, clustering.fitted_to_masses(u, weights, task.chart, COMPONENTS[1], task.random))

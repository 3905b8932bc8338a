"""The pilot of an evolution: simulated paths, kept as frames and as clouds."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, timeline
from fpexplorer.paths.starts import first_cloud
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.tuned.pilot import KEPT_NUMBERS, POOR_WORTH, Cloud, bend_tails, refine_chart
from fpexplorer.solver.tuned.task import Task
from fpexplorer.work import announce

STEPS_PER_BUDGET = 8192
MOST_FRAMES = 600
LONGEST_GAP = 1 / 12  # between two clouds, in √(t/t_end)
COMPARED_NUMBERS = (0.7, 10.0)  # of the waves that tell two shapes apart, in inverse spreads
COMPARED_PATHS = 4096
LEAST_PATHS = 8192


class Keeping(NamedTuple):
    """When a cloud is kept: once a wave's mean has changed by `change`, or the time has grown by the factor `ageing`.

    Blending two shapes errs by about the square of that change. More is let pass as the clouds near `most`.
    """

    most: int
    change: float = 0.08
    ageing: float | None = None


class EvolvingPilot:
    """`frames` follow the paths closely. `clouds` are kept only where the shape within the frame has changed."""

    def __init__(self, task: Task, seconds: float, most_paths: int, keeping: Keeping) -> None:
        announce("choosing the time steps")
        self._task = task
        equation = task.equation
        settings = len(task.grid)
        schedule = timeline.plan_steps(equation, settings, task.random, int(STEPS_PER_BUDGET * task.settings.budget))
        self._learn_chart(schedule)
        per_path = (schedule.seconds(equation, 2) - schedule.seconds(equation, 1)) * settings
        affordable = (task.allowance(seconds) - task.effort.spent) / per_path
        most = most_paths * (12 if task.grid.names else 1) / settings
        count = int(max(min(affordable, most), min(LEAST_PATHS, 3 * affordable) / settings, 512))
        count -= count % 2
        if count * settings < POOR_WORTH:
            task.remark("The equation needs so many time steps that the budget gave few paths. Raise budget to go on.")
        announce(f"simulating {count * settings:,} paths")
        self.frames: dict[float, Frame] = {}
        self.clouds: list[Cloud] = []
        self._follow(schedule, count, keeping)
        task.effort.add(schedule.seconds(equation, count * settings))

    def _start(self, count: int) -> Tensor:
        return first_cloud(self._task.equation, len(self._task.grid), count, self._task.random)

    def _learn_chart(self, schedule: timeline.Schedule) -> None:
        task = self._task
        count = 256 if task.grid.names or task.equation.dimension > 16 else 2048
        stride = len(schedule.times) // 8
        run = timeline.evolve(task.equation, self._start(count), schedule, task.random)
        seen = [moment.x for i, moment in enumerate(run) if (len(schedule.times) - 1 - i) % stride == 0]
        refine_chart(task, torch.cat(seen, -1))
        bend_tails(task, seen[-1], task.equation.t_end or 0.0)

    def _shape(self, u: Tensor, frame: Frame, vectors: Tensor) -> Tensor:
        """Some waves' means in the frame, pooled over the settings."""
        few = self._task.chart.unwrapped(u[..., : max(64, COMPARED_PATHS // len(u))], frame.centre)
        phases = vectors @ frame.standardised(few)
        return torch.cat([phases.cos(), phases.sin()], 1).mean((0, 2))

    def _follow(self, schedule: timeline.Schedule, count: int, keeping: Keeping) -> None:
        task = self._task
        n = task.equation.dimension
        stride = 1 + len(schedule.times) // (MOST_FRAMES if n <= 16 else 24)
        directions = torch.nn.functional.normalize(clouds.gaussian((16, n), task.random))
        vectors = directions * torch.as_tensor(np.geomspace(*COMPARED_NUMBERS, 16))[:, None]
        kept = max(512, min(count, 4 * KEPT_NUMBERS // (n * len(task.grid) * min(keeping.most, 32))))
        near = None
        last_shape = torch.zeros(())
        for i, (t, x, log_survival) in enumerate(
            timeline.evolve(task.equation, self._start(count), schedule, task.random)
        ):
            last = i == len(schedule.times) - 1
            if log_survival.isinf().all() and self.clouds:
                break
            if i % stride and i > 8 and not last:
                continue
            u = task.charted(x, t)
            frame = Frame.of_cloud(u, task.chart, near=near)
            if i == 0 and not frame.alive.all():  # a point has no shape, and the sampler reaches back to it
                continue
            near = frame.centre
            self.frames[t] = frame
            shape = self._shape(u, frame, vectors)
            crowding = 1 + (len(self.clouds) / (keeping.most * (0.2 + 0.8 * task.fraction(t)))) ** 4
            changed = (shape - last_shape).abs().max() > keeping.change * crowding
            gap = task.fraction(t) ** 0.5 - task.fraction(self.clouds[-1].t) ** 0.5 if self.clouds else 1
            aged = keeping.ageing and self.clouds and t > keeping.ageing * self.clouds[-1].t
            if changed or last or aged or gap > LONGEST_GAP:
                part = x.roll(kept * len(self.clouds), -1)[..., :kept].clone() if kept < count else x
                self.clouds.append(Cloud(t, part, kept))
                last_shape = shape

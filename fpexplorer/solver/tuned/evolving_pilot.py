"""The pilot of an evolution: as many simulated paths as the budget allows, with steps that are short enough."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, timeline
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.faults import Unlearnable
from fpexplorer.paths.starts import first_cloud
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.tuned.pilot import KEPT_NUMBERS, POOR_SIZE
from fpexplorer.solver.tuned.task import Cloud, Task
from fpexplorer.work import announce

STEPS_PER_BUDGET = 8192
LEAST_PATHS = 8192  # that are simulated even at three times the allowance
PATH_MULTIPLE = 4096  # which lets the paths be halved evenly, again and again
MOST_FRAMES = 600
MOST_CLOUDS = 32  # the networks that learn from them tell about ten times apart
CHANGE = 0.08  # of a wave's mean, at which a cloud is kept. Blending two shapes errs by about its square
LONGEST_GAP = 1 / 12  # between two clouds, in √(t/t_end)
WAVE_NUMBERS = (0.7, 10.0)  # of the waves that tell two shapes apart, in inverse spreads
COMPARED_PATHS = 4096


class EvolvingPilot:
    """`task` has the coordinates that a first few paths suggest. Then come `paths` per setting, in `seconds`."""

    def __init__(self, task: Task, seconds: float, most_paths: int) -> None:
        announce("choosing the time steps")
        equation = task.equation
        settings = len(task.grid)
        most_steps = int(STEPS_PER_BUDGET * task.settings.budget)
        self.schedule, previews = timeline.plan_steps(equation, settings, task.random, most_steps, task.generosity**0.5)
        self.task = task.fitted_to(*(Cloud(t, x, 0) for t, x, _ in previews))
        per_path = (self.schedule.seconds(equation, 2) - self.schedule.seconds(equation, 1)) * settings
        affordable = seconds * task.generosity / per_path
        count = max(min(affordable, most_paths / settings), min(LEAST_PATHS, 3 * affordable) / settings, 512)
        multiple = min(PATH_MULTIPLE, 2 ** int(np.log2(count))) if settings == 1 else 2
        self.paths = int(count) // multiple * multiple
        self.seconds = self.schedule.seconds(equation, self.paths * settings)
        few_paths = "The equation needs so many time steps that the budget gave few paths. Raise budget to go on."
        self.remarks = (few_paths,) * (self.paths * settings < POOR_SIZE)

    @staticmethod
    def survivors(ensemble: Ensemble, schedule: timeline.Schedule) -> Iterator[Ensemble]:
        """The ensemble as it is and after each step, for as long as any path survives."""
        for _ in timeline.evolve(ensemble, schedule):
            if ensemble.is_extinct:
                return
            yield ensemble

    def run(self) -> Iterator[Ensemble]:
        announce(f"simulating {self.paths * len(self.task.grid):,} paths")
        task = self.task
        x = first_cloud(task.equation, len(task.grid), self.paths, task.random)
        ensemble = Ensemble(task.equation, x, task.random, task.effort)
        yield from self.survivors(ensemble, self.schedule)
        if ensemble.steps == 1 and ensemble.is_extinct:
            raise Unlearnable("t_end", "t_end is so late that none outlasts the first time step", "Shorten it.")

    def _shape(self, u: Tensor, frame: Frame, vectors: Tensor) -> Tensor:
        """Some waves' means in the frame, pooled over the settings."""
        few = self.task.chart.unwrapped(u[..., : max(64, COMPARED_PATHS // len(u))], frame.centre)
        phases = vectors @ frame.standardised(few)
        return torch.cat([phases.cos(), phases.sin()], 1).mean((0, 2))

    def frames_and_clouds(self) -> tuple[dict[float, Frame], list[Cloud]]:
        """The frames follow the paths closely. A cloud is kept only where the shape within the frame has changed."""
        task = self.task
        n = task.equation.dimension
        steps = len(self.schedule.times) - 1
        stride = 1 + steps // (MOST_FRAMES if n <= 16 else MOST_FRAMES // 10)
        directions = torch.nn.functional.normalize(clouds.gaussian((16, n), task.random))
        vectors = directions * torch.as_tensor(np.geomspace(*WAVE_NUMBERS, 16))[:, None]
        size = max(512, min(self.paths, 4 * KEPT_NUMBERS // (n * len(task.grid) * MOST_CLOUDS)))
        frames: dict[float, Frame] = {}
        kept: list[Cloud] = []
        near = None
        last_shape = torch.zeros(())
        for ensemble in self.run():
            t = ensemble.t
            if ensemble.steps % stride and 8 < ensemble.steps < steps:
                continue
            bulk = clouds.bulk(task.equation, task.charted(ensemble.x, t), self.paths)
            frame = Frame.of_cloud(bulk, task.chart, near=near)
            if not (t or frame.alive.all()):  # a point has no shape, and the sampler reaches back to it
                continue
            near = frame.centre
            frames[t] = frame
            shape = self._shape(task.charted(ensemble.x[..., :COMPARED_PATHS], t), frame, vectors)
            crowding = 1 + (len(kept) / (MOST_CLOUDS * (0.2 + 0.8 * task.fraction(t)))) ** 4
            changed = (shape - last_shape).abs().max() > CHANGE * crowding
            gap = task.fraction(t) ** 0.5 - task.fraction(kept[-1].t) ** 0.5 if kept else 1
            if changed or ensemble.steps == steps or gap > LONGEST_GAP:
                x = ensemble.x.roll(size * len(kept), -1)[..., :size].clone()
                kept.append(Cloud(t, task.structure.symmetrised(x, task.random), size))
                last_shape = shape
        return frames, kept

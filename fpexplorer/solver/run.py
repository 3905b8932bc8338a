"""What every method's training has in common, so that one loop serves a script, a thread and the command line."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths.crowding import remarks_on_choice, require_whole_crowd
from fpexplorer.paths.jumping import require_continuous_law
from fpexplorer.problem import Problem
from fpexplorer.settings import Settings, choose_device
from fpexplorer.solver.sampler import Sampler
from fpexplorer.solver.weak.adversary import Adversary


class TrainingError(RuntimeError):
    """Training could not go on."""


class Run:
    """`advance()` yields once when there is a first sampler, and then after each step."""

    def __init__(self, problem: Problem, settings: Settings, large: bool = True) -> None:
        require_continuous_law(problem.equation)
        require_whole_crowd(problem.equation)
        self.problem = problem
        self.settings = settings
        self.device = choose_device(settings.device, large)
        self.random = torch.Generator().manual_seed(settings.seed)
        self.device_random = (
            None if self.device.type == "meta" else torch.Generator(self.device).manual_seed(settings.seed + 1)
        )
        self.unsettled: ProblemError | None = None  # why the survivors have no law, although their passages do
        self.step = 0
        self.planned = 1
        self.phase = "starting"
        self.remarks = remarks_on_choice(problem.equation)  # what a user should know about the training
        self._losses: list[float] = []
        self._unread: list[Tensor] = []

    def advance(self) -> Iterator[None]:
        raise NotImplementedError

    def sampler(self) -> Sampler:
        """A copy of the present sampler, on the CPU."""
        raise NotImplementedError

    def adversary(self) -> Adversary | None:
        """The test function of the last step."""
        return None

    def _record(self, loss: Tensor) -> None:
        self._unread.append(loss.detach())
        self.step += 1

    def losses(self) -> np.ndarray:
        """Every step's loss so far. This reads from the device, so it is for snapshots only."""
        if self._unread:
            self._losses += torch.stack(self._unread).tolist()
            self._unread = []
        return np.array(self._losses)


def is_finite(network: torch.nn.Module) -> bool:
    return all(bool(weight.isfinite().all()) for weight in network.parameters())

"""What every part of the tuned method works on, and what it reports after each step."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from fpexplorer.paths.effort import Effort
from fpexplorer.settings import Settings
from fpexplorer.solver.networks.autoregressive import Autoregressive
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.invariants import Invariants
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import Node, TunedSampler
from fpexplorer.solver.parameter_grid import ParameterGrid, equation_at
from fpexplorer.solver.weak.adversary import Adversary

STEADY_FRAME_DEGREE = 1
DEFAULT_BUDGET = 4  # for which the seconds in this package are stated


def on_cpu() -> AbstractContextManager[object]:
    """New tensors are made on the CPU. A device's context slows every operation, so it is entered only at need."""
    cpu = torch.device("cpu")
    return nullcontext() if torch.get_default_device() == cpu else cpu


def even_normals(rows: int, count: int) -> Tensor:
    """Standard normal points (rows, count) from a Sobol sequence, whose means are far less noisy than random ones'."""
    with on_cpu():
        points = torch.quasirandom.SobolEngine(rows, scramble=True, seed=3).draw(count, dtype=torch.float64)
    return torch.special.ndtri(points.T.clamp(1e-9, 1 - 1e-9)).to(torch.get_default_device()).contiguous()


@dataclass(frozen=True, eq=False)
class Update:
    """The sampler after a training step, or with no `loss` a new start. `left` is a guess at the steps to come."""

    sampler: TunedSampler
    phase: str
    left: int
    loss: float | None = None
    adversary: Adversary | None = None


Training = Iterator[Update]


class Task:
    """`terms` holds the family's polynomials at the grid's settings. The pilot may refine `chart` and `invariants`.

    A training that could go on for ever leaves an `encore`, for a run that asks for more `steps` than it needed.
    """

    def __init__(self, grid: ParameterGrid, settings: Settings, device: torch.device) -> None:
        self.grid = grid
        self.settings = settings
        self.equation = grid.equation.to(device)
        self.random = torch.Generator(device).manual_seed(settings.seed)
        self.terms = grid.polynomials(grid.settings)
        self.chart = Chart.of(self.equation.domain)
        self.invariants: Invariants | None = None
        self.effort = Effort()
        self.remarks: list[str] = []
        self.encore: Callable[[], Training] | None = None

    def at_first_setting(self) -> "Task":
        """The same task for the middle of a family's ranges alone."""
        other = copy(self)
        other.equation = equation_at(self.equation, self.grid.settings[:1])
        return other

    def allowance(self, seconds: float) -> float:
        """The effort at which a part that may take these `seconds` at the default budget must end."""
        return self.effort.spent + seconds * self.settings.budget / DEFAULT_BUDGET

    def remark(self, doubt: str) -> None:
        if doubt not in self.remarks:
            self.remarks.append(doubt)

    def charted(self, x: Tensor, t: float) -> Tensor:
        """A cloud in the network's coordinates, where a dependent variable is 0."""
        u = self.chart.at(self.equation.domain, t)(x)
        return u if self.invariants is None else u * ~self.invariants.dependent

    def fraction(self, t: float) -> float:
        return t / self.equation.t_end if self.equation.t_end else 0.0

    def frame_table(self, frame: Frame) -> FrameTable:
        """For a mixture. A steady family's is kept smooth, so that wells stay put in it while their shares change."""
        if self.equation.t_end is not None:
            return FrameTable.of(frame, self.terms)
        return FrameTable.of(frame, self.terms * torch.as_tensor(self.grid.polynomials.degrees <= STEADY_FRAME_DEGREE))

    def node(self, t: float, frame: Frame, mixture: Mixture) -> Node:
        """For a mixture in the chart, at every setting of the grid."""
        table = self.frame_table(frame)
        frame = table.at(self.terms)
        laps = self.chart.unwrapped(mixture.means[:1], frame.centre[:1, None]) - mixture.means[:1]
        shape = Mixture(mixture.log_weights, mixture.means + laps, mixture.roots).standardised(frame)
        return Node(self.fraction(t), table, shape.table(self.terms))

    def mixture_of(self, node: Node) -> Mixture:
        assert node.mixture is not None
        return Mixture.of_table(node.mixture, self.terms, self.equation.dimension).placed(node.frame.at(self.terms))

    def sampler(self, nodes: Sequence[Node], network: Autoregressive | None = None) -> TunedSampler:
        if not self.terms.is_cpu:
            nodes = [node.to("cpu") for node in nodes]
        invariants = self.invariants and self.invariants.cpu()
        return TunedSampler(
            self.grid.equation, self.grid.polynomials, self.chart.cpu(), tuple(nodes), network, invariants
        )

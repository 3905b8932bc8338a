"""What every stage of the tuned method works on, what it reports after each step, and what it returns."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fpexplorer.paths.effort import Effort
from fpexplorer.paths.structure import Structure
from fpexplorer.problem import Equation
from fpexplorer.settings import Settings
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, FrameTable
from fpexplorer.solver.networks.invariants import Invariants
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.tuned_sampler import TimeNode, TunedSampler
from fpexplorer.solver.parameter_grid import ParameterGrid, equation_at
from fpexplorer.solver.weak.adversary import Adversary

STEADY_FRAME_DEGREE = 1
CHARTING_POINTS = 65_536
DEFAULT_BUDGET = 4  # for which the seconds and the tolerances in this package are stated
TOLERANCE = 0.009  # the KS distance that a fit aims for. With its paths' noise, that is well within the verdict's bar


def on_cpu() -> AbstractContextManager[object]:
    """New tensors are made on the CPU. A device's context slows every operation, so it is entered only at need."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def even_normals(rows: int, count: int) -> Tensor:
    """Standard normal points (rows, count) from a Sobol sequence, whose means are far less noisy than random ones'."""
    with on_cpu():
        points = torch.quasirandom.SobolEngine(rows, scramble=True, seed=3).draw(count, dtype=torch.float64)
    return torch.special.ndtri(points.T.clamp(1e-9, 1 - 1e-9)).to(torch.empty(0).device).contiguous()


class Cloud(NamedTuple):
    """Points x (settings, dimension, count) at the time `t`, as noisy as `effective_size` independent ones."""

    t: float
    x: Tensor
    effective_size: float


@dataclass(frozen=True, eq=False)
class Update:
    """The sampler after a training step, or with no `loss` a new start. `left` is a guess at the steps to come.

    No later step will bring the stage's error below `least_error`, as when an early time has been fitted poorly.
    """

    sampler: TunedSampler
    phase: str
    left: int
    loss: float | None = None
    adversary: Adversary | None = None
    least_error: float = 0.0


class Result(NamedTuple):
    """`error` is the stage's own estimate of the KS distance to the truth, and infinite if it cannot tell."""

    sampler: TunedSampler
    error: float
    remarks: tuple[str, ...] = ()


Training = Generator[Update, None, Result | None]  # a stage returns None if it turns out not to apply


@dataclass(frozen=True, eq=False)
class Task:
    """`terms` holds the family's polynomials at the grid's settings.

    `previous` is the sampler for earlier parameter values, with the same variables and domain.
    """

    grid: ParameterGrid
    settings: Settings
    equation: Equation
    structure: Structure
    terms: Tensor
    chart: Chart
    random: torch.Generator
    effort: Effort
    previous: TunedSampler | None = None
    invariants: Invariants | None = None

    @classmethod
    def of(
        cls, grid: ParameterGrid, settings: Settings, device: torch.device, previous: TunedSampler | None = None
    ) -> "Task":
        equation = grid.equation.to(device)
        terms = grid.polynomials(grid.settings)
        random = torch.Generator(device).manual_seed(settings.seed)
        chart = Chart.of(equation.domain)
        return cls(grid, settings, equation, Structure(equation), terms, chart, random, Effort(), previous)

    def fitted_to(self, *clouds: Cloud) -> "Task":
        """With coordinates that know of conserved sums, and of heavy tails when each variable is at its widest."""
        few = [cloud.x[..., :: 1 + cloud.x.shape[-1] * len(cloud.x) // CHARTING_POINTS] for cloud in clouds]
        invariants = Invariants.of_cloud(torch.cat(few, -1), self.terms)
        if invariants is not None:
            return replace(self, invariants=invariants, chart=self.chart.straight_in(invariants.dependent))
        u = torch.stack([self.charted(x, cloud.t) for x, cloud in zip(few, clouds, strict=True)])
        widths = (u - u.median(-1, keepdim=True).values).abs().mean((1, 3), keepdim=True)
        widest = u.take_along_dim(widths.argmax(0, keepdim=True), 0)[0]
        return replace(self, chart=self.chart.with_tails_of(widest, self.equation.t_end is not None))

    def at_first_setting(self) -> "Task":
        """The same task for the middle of a family's ranges alone."""
        return replace(self, equation=equation_at(self.equation, self.grid.settings[:1]))

    @property
    def generosity(self) -> float:
        """The factor by which the budget multiplies the work. The errors that are aimed for fall with its root."""
        return self.settings.budget / DEFAULT_BUDGET

    @property
    def tolerance(self) -> float:
        return TOLERANCE / self.generosity**0.5

    def allowance(self, seconds: float) -> float:
        """The effort at which a part that may take these `seconds` at the default budget must end."""
        return self.effort.spent + seconds * self.generosity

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

    def node(self, t: float, frame: Frame, mixture: Mixture) -> TimeNode:
        """For a mixture in the chart, at every setting of the grid."""
        table = self.frame_table(frame)
        frame = table.at(self.terms)
        laps = self.chart.unwrapped(mixture.means[:1], frame.centre[:1, None]) - mixture.means[:1]
        shape = Mixture(mixture.log_weights, mixture.means + laps, mixture.roots).standardised(frame)
        return TimeNode(self.fraction(t), table, shape.table(self.terms))

    def mixture_of(self, node: TimeNode) -> Mixture:
        assert node.mixture is not None
        return Mixture.of_table(node.mixture, self.terms, self.equation.dimension).placed(node.frame.at(self.terms))

    def sampler(self, nodes: Sequence[TimeNode], **parts: Any) -> TunedSampler:
        """`parts` are further fields of the sampler."""
        if not self.terms.is_cpu:
            nodes = [node.to("cpu") for node in nodes]
        invariants = self.invariants and self.invariants.cpu()
        grid = self.grid
        start = grid.equation.model.initial
        on_one_level = start is not None and start.kind == "gaussian" and not start.width.any() and not grid.names
        parts["on_surface"] = on_one_level and self.structure.surface is not None
        return TunedSampler(grid.equation, grid.polynomials, self.chart.cpu(), tuple(nodes), invariants, **parts)

"""One implicit time step of the weak form, solved for the mixture's weights by Gauss and Newton's method.

The new sampler must satisfy E[f − τ𝒜f] = target for every wave f, where the target is the wave's mean under the
earlier sampler. Each iteration moves the network so that the adversary's misfit to that vanishes. An implicit step
is stable however stiff the equation, and with τ → ∞ it is the steady condition E[𝒜f] = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned.components import COARSEST_SPACING, IDLE, moved, resolved, thinness
from fpexplorer.solver.tuned.least_change import Linearised, free_weights
from fpexplorer.solver.tuned.resolution import draw_waves, widened_at_exits
from fpexplorer.solver.tuned.reweighting import has_waves
from fpexplorer.solver.tuned.task import Task
from fpexplorer.solver.weak.adversary import Adversary, Whitener, relative_residuals, whitener
from fpexplorer.solver.weak.feedback import add_feedback
from fpexplorer.solver.weak.quadrature import Quadrature
from fpexplorer.solver.weak.waves import PlaneWaves
from fpexplorer.work import checkpoint

MOST_DIMENSIONS = 2
RIDGE = {1: 1e-12, 2: 1e-9}  # of the adversary; it can tell tails apart down to about this share
MARCHING_RIDGE = 1e-8  # in an evolution the earlier steps' own far tails are not worth following
DAMPING = {1: 1e-6, 2: 6e-5}  # Levenberg and Marquardt's, against the Fisher information of each component
PRECISION = {1: torch.float64, 2: torch.float32}  # of the Jacobian, which is the dearest part in a plane
THINNEST_SEEN = {1: 1.6, 2: 1.0}  # a component's width times the largest wave number
UNREACHED_SLOPE = 0.05  # of the waves' coordinate, deep in a logarithm: a third of the mass beyond is unexplained
HELD = 0.97  # of the greatest thinness, from which a component counts as held there
LONG_WAVES = 6
BACKTRACKING = (1.0, 0.3, 0.08)
STALLED = 0.9  # of the squared misfit: an iteration that leaves more is the last


def suits_newton(task: Task) -> bool:
    """It needs one or two variables, and a network that is smooth up to every wall."""
    return task.equation.dimension <= MOST_DIMENSIONS and task.equation.stop_level is None and has_waves(task)


@dataclass(frozen=True, eq=False)
class State:
    """A mixture at the time `t`, with its masses on some points that lie `spacing` apart."""

    t: float
    mixture: Mixture
    points: Tensor
    masses: Tensor
    spacing: Tensor

    def means(self, waves: PlaneWaves) -> Tensor:
        return waves.values(self.points, self.t) @ self.masses[..., None]


@dataclass(frozen=True, eq=False)
class Outcome:
    """`misfit` is the adversary's last squared misfit, and `moved` the share of the mass that moved, per setting."""

    state: State
    misfit: Tensor
    moved: Tensor
    adversary: Adversary


@dataclass(frozen=True, eq=False)
class _Test:
    """The functions f − τ𝒜f, also `rounded` for the Jacobian, and their whitened targets."""

    functions: Tensor
    rounded: Tensor
    whiten: Whitener
    wanted: Tensor


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`misfits` are whitened, and taken with the `total` mass that fits best."""

    mixture: Mixture
    masses: Tensor
    misfits: Tensor
    total: Tensor

    @cached_property
    def squared_misfit(self) -> Tensor:
        return self.misfits.square().sum((1, 2))

    def or_better(self, other: "_Candidate") -> "_Candidate":
        """At each setting, the one to which the adversary objects less."""
        better = other.squared_misfit < self.squared_misfit
        if better.all():
            return other
        each = better[:, None, None]
        masses = other.masses.where(better[:, None], self.masses)
        misfits = other.misfits.where(each, self.misfits)
        return _Candidate(
            other.mixture.where(better, self.mixture), masses, misfits, other.total.where(each, self.total)
        )


class Trial:
    """Fresh waves and points for a mixture at the time `t`. `values` and `rates` are f and ∂f/∂t + 𝒜f there.

    The waves may travel with a `velocity` in the chart, so that a cloud which mostly moves along looks still to them.
    It `lags` if some mean in the coefficients stays that of this mixture while a step is solved.
    """

    def __init__(
        self,
        equation: Equation,
        chart: Chart,
        mixture: Mixture,
        t: float,
        random: torch.Generator,
        velocity: Tensor | None = None,
    ) -> None:
        checkpoint()
        self.iterations = 0
        self._chart = chart
        mixture = mixture.normalised()
        self._quadrature = Quadrature.under(mixture, chart)
        self.too_coarse = self._quadrature.too_coarse
        mixture = resolved(mixture, self._quadrature.spacing, chart)
        self.state = State(
            t, mixture, self._quadrature.points, self._quadrature.masses(mixture), self._quadrature.spacing
        )
        self.waves = draw_waves(equation, chart, mixture, self._quadrature, self.state.masses, t, random)
        self._blur = self._quadrature.spacing
        if equation.t_end is not None:  # no wave would notice that a thinner component ought to spread
            shortest = self.waves.vectors.abs().amax(1)[..., None].clamp(min=1e-300)
            self._blur = self._blur.maximum(COARSEST_SPACING * THINNEST_SEEN[mixture.dimension] / shortest)
        if equation.domain.absorbing_walls or (
            equation.t_end and thinness(mixture, self._blur).max() > COARSEST_SPACING
        ):
            mixture = self._visible(mixture)
            self.state = replace(self.state, mixture=mixture, masses=self._quadrature.masses(mixture))
        if velocity is not None:
            self.waves = self.waves.travelling(velocity, t)
        self.values, self.rates = self.waves.applied(self.state.points, t, self.state.masses)
        self.lags = not add_feedback(self.rates, self.waves, self.state.points, t, self.state.masses)

    def _visible(self, mixture: Mixture) -> Mixture:
        """With no component too thin for the points, or for the waves beside an absorbing wall."""
        mixture = resolved(mixture, self._blur, self._chart)
        return widened_at_exits(mixture, self.waves) if self.waves.equation.domain.absorbing_walls else mixture

    def unresolved(self, mixture: Mixture) -> float:
        """The share of the components that are as thin as they may be, and would perhaps be thinner still."""
        held = thinness(mixture, self._blur)[..., 0, 0] > HELD * COARSEST_SPACING
        return float((mixture.shares * held).sum(-1).max())

    @property
    def seconds(self) -> float:
        """The nominal time of setting it up and of its iterations so far."""
        settings, functions, count = self.values.shape
        return (1.5 + self.iterations) * (3e-3 + settings * count * functions * (1.5e-8 + 8e-11 * functions))

    @cached_property
    def wave_numbers(self) -> Tensor:
        """Each function's wave number in the cloud's own spreads, with shape (settings, functions)."""
        shares = self.state.masses[:, None] / self.state.masses.sum(-1)[:, None, None]
        s = self.waves.coordinates(self.state.points)
        offsets = s - (s * shares).sum(-1, keepdim=True)
        variances = (self.waves.vectors @ (offsets * shares @ offsets.mT) * self.waves.vectors).sum(-1)
        return variances.clamp(min=0).sqrt().repeat(1, 2)

    def as_distance(self, gaps: Tensor) -> float:
        """About the KS distance between two laws whose waves' means have these gaps (settings, functions)."""
        return float((gaps.abs() / (1 + self.wave_numbers)).max())

    @cached_property
    def _long(self) -> Tensor:
        """The indices of the longest waves' cosines and sines."""
        order = self.wave_numbers.where(self.wave_numbers > 0, torch.inf).amin(0).argsort()
        return order[: 2 * LONG_WAVES]

    @property
    def time_scale(self) -> Tensor:
        """The time in which 𝒜 changes a long wave by about its own spread, with shape (settings, 1, 1)."""
        shares = (self.state.masses / self.state.masses.sum(-1, keepdim=True))[..., None]
        values = self.values[:, self._long]
        variance = ((values - values @ shares).square() @ shares).sum(1, keepdim=True)
        return (variance / (self.rates[:, self._long].square() @ shares).sum(1, keepdim=True)).sqrt().nan_to_num(1, 1)

    def unexplained(self) -> Tensor:
        """The largest share of a long wave's variance that no combination of the tested functions reproduces.

        Where it is near 0, the weak form pins that wave's mean. Where it is not, some slow motion is hidden from the
        adversary, such as that between deep wells, and a small misfit proves nothing.
        """
        shares = self.state.masses / self.state.masses.sum(-1, keepdim=True)
        means = self.values @ shares[..., None]
        decay = (means * (self.rates @ shares[..., None])).sum(1, keepdim=True) / means.square().sum(1, keepdim=True)
        rates = self.rates - decay * self.values if self.waves.equation.model.loses_mass else self.rates
        steady = torch.cat([torch.ones_like(rates[:, :1]), rates], 1)
        long = self.values[:, self._long] - means[:, self._long]
        explained = (
            whitener(steady, shares, RIDGE[self.state.mixture.dimension])(steady * shares[:, None] @ long.mT)
            .square()
            .sum(1)
        )
        unexplained = (1 - explained / (long.square() @ shares[..., None])[..., 0]).nan_to_num(0).amax(1)
        slopes = self.waves.coordinates.with_derivatives(self.state.points)[1]
        unreached = ((slopes < UNREACHED_SLOPE) & self._chart.logarithmic).any(1)
        return unexplained.maximum((shares * unreached).sum(-1) / 3)

    def residuals(self, masses: Tensor, change: Tensor | None = None) -> Tensor:
        """The relative weak residuals, given the rate of `change` of the waves' means.

        Without one the law is steady, or for survivors it decays at the rate that fits best.
        """
        residuals = self.rates @ masses[..., None]
        if change is None and self.waves.equation.model.loses_mass:
            means = self.values @ masses[..., None]
            change = means * (means * residuals).sum(1, keepdim=True) / means.square().sum(1, keepdim=True)
        return relative_residuals(residuals if change is None else residuals - change, self.rates, masses)

    def _candidate(self, mixture: Mixture, masses: Tensor, test: _Test) -> _Candidate:
        found = test.whiten(test.functions @ masses[..., None])
        total = torch.ones_like(found[:, :1])
        if self.waves.equation.model.loses_mass:  # survivors may lose nearly all their mass in a long step
            total = ((found * test.wanted).sum(1, keepdim=True) / found.square().sum(1, keepdim=True)).clamp(min=1e-12)
        return _Candidate(mixture, masses, test.wanted / total - found, total)

    def _linearised(self, present: _Candidate, test: _Test, damping: float) -> Linearised:
        """The damping grows with the misfit, so that it treads lightly far from the answer."""
        mixture = present.mixture
        n = mixture.dimension
        tangents = self._quadrature.tangents(mixture, PRECISION[n])
        information = (mixture.shares + IDLE[n]).sqrt()[..., None]
        responses = test.whiten((test.rounded @ tangents.mT).double()).unflatten(-1, (mixture.components, -1))
        scaled = (responses / information[:, None]).to(PRECISION[n])
        return Linearised(scaled, information, damping * DAMPING[n] + present.squared_misfit)

    def _tried(self, mixture: Mixture, test: _Test) -> _Candidate:
        mixture = self._visible(mixture)
        return self._candidate(mixture, self._quadrature.masses(mixture), test)

    def _improved(self, present: _Candidate, test: _Test, damping: float) -> _Candidate:
        """After Newton's change, or as much of it as lowers the misfit.

        Where a width is held at its bound, the other weights make up for it. The steps would stall there otherwise.
        """
        checkpoint()
        linearised = self._linearised(present, test, damping)
        change = linearised.change(present.misfits)
        best = present
        for share in BACKTRACKING:
            wanted = moved(present.mixture, change, share)
            tried = self._tried(wanted, test)
            best = best.or_better(tried)
            if not (free := free_weights(wanted, tried.mixture)).all():
                amends = linearised.change(tried.misfits - (1 - share) * present.misfits, free)
                best = best.or_better(self._tried(moved(tried.mixture, amends), test))
            if (best.squared_misfit < present.squared_misfit).all():
                break
        return best

    def solve(
        self,
        target: Tensor,
        tau: Tensor | float,
        iterations: int,
        damping: float = 1.0,
        floor: float = 0,
        enough: float = 0,
    ) -> Outcome:
        """Make E[f − τ𝒜f] equal to `target`, for each function f. It ends once the misfit is small `enough`.

        The adversary imagines the mass `floor` spread over all points, so that a tail which is only just forming, where
        the sampler may be off by a large factor, does not rule the step.
        """
        first = self.state
        n = first.mixture.dimension
        functions = torch.addcmul(self.values, self.rates, torch.as_tensor(-tau, dtype=self.rates.dtype))
        ridge = RIDGE[n] if self.waves.equation.t_end is None else MARCHING_RIDGE
        whiten = whitener(functions, first.masses + floor / first.masses.shape[-1], ridge)
        test = _Test(functions, functions.to(PRECISION[n]), whiten, whiten(target))
        best = self._candidate(first.mixture, first.masses, test)
        misfits = target / best.total - functions @ first.masses[..., None]
        adversary = Adversary.of(self.waves, first.t, whiten.combination(misfits))
        for iteration in range(iterations):
            if iteration and best.squared_misfit.max() < enough:
                break
            before = best.squared_misfit
            best = self._improved(best, test, damping)
            self.iterations += 1
            if not (best.squared_misfit < STALLED * before).any():
                break
        moved_mass = (best.masses / best.masses.sum(-1, keepdim=True) - first.masses).abs().sum(-1) / 2
        mixture = replace(best.mixture, log_weights=best.mixture.log_weights + best.total[..., 0].log())
        state = replace(first, mixture=mixture, masses=best.masses * best.total[..., 0])
        return Outcome(state, best.squared_misfit, moved_mass, adversary)

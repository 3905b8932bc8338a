"""Plane waves as test functions, and the generator 𝒜f = b·∇f + ½ a:∇∇f applied to them.

For f = cos(w·s) it is 𝒜f = −(b·w) sin(w·s) − ½ (wᵀa w) cos(w·s), which needs no density and no automatic
differentiation (He and Cai, section 2). A steady state has E[𝒜f] = 0, and an evolution has d/dt E[f] = E[∂f/∂t + 𝒜f].
Values have shape (settings, functions, count): first the cosines, then the sines.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.problem.evaluation.jumps import Landings
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.weak.coordinates import NUDGE_IN_TIME, Coordinates, Window

GOLDEN = (math.sqrt(5) - 1) / 2
# By dimension, the power that spaces the wave numbers. It crowds them at the long end, where slow motions show.
CROWDING = {1: 1.2, 2: 0.75}
LANDINGS = 400  # for each point and kind of jump
FINE_CELLS = 2048  # between which a wave is interpolated where a jump lands
MARGIN = 30.0  # in the coordinates' widths, beyond the points, where every wave has levelled off
BESIDE_RESET = 4  # with a reset in a plane, every fourth wave runs along the wall and needs no window


def can_test(equation: Equation) -> bool:
    """No plane wave meets a wall off which paths bounce at a slant. Jumps are summed on a line that keeps its paths."""
    unmet_jumps = equation.jumps and (equation.dimension > 1 or equation.absorbs)
    return not (equation.oblique or equation.domain.needs_paths or unmet_jumps)


def even_vectors(count: int, dimension: int, random: torch.Generator) -> Tensor:
    """Vectors that spread over half of the unit interval or disc, from the shortest to the longest."""
    index = torch.arange(count, dtype=torch.float64)
    shift, turn = torch.rand(2, generator=random)
    lengths = ((index + shift) / count) ** CROWDING[dimension]
    angles = torch.pi * (index * GOLDEN + turn)
    return lengths[:, None] if dimension == 1 else lengths[:, None] * torch.stack([angles.cos(), angles.sin()], 1)


def closed(vectors: Tensor, chart: Chart) -> Tensor:
    """Wave vectors rounded so that each wave closes round every period."""
    lowest = (2 * torch.pi / chart.period).T
    return torch.where(chart.periodic.T, (vectors / lowest).round() * lowest, vectors)


@dataclass(frozen=True, eq=False)
class PlaneWaves:
    """`vectors` has shape (settings, waves, dimension). The first is 0, so its cosine tests the total mass.

    Where paths are absorbed, the waves that are `windowed` (waves, 1) are multiplied by the `window`.
    """

    equation: Equation
    coordinates: Coordinates
    vectors: Tensor
    window: Window | None = None
    windowed: Tensor | None = None
    velocity: Tensor | None = None
    anchor_time: float = 0.0

    @classmethod
    def admissible(
        cls, equation: Equation, coordinates: Coordinates, vectors: Tensor, window: Window | None
    ) -> "PlaneWaves":
        """These waves, changed as little as the boundaries demand."""
        vectors = closed(torch.cat([0 * vectors[:, :1], vectors], 1), coordinates.chart)
        windowed = torch.ones(vectors.shape[1], 1, dtype=torch.bool)
        if equation.absorbs and not equation.model.loses_mass:
            windowed[:: BESIDE_RESET if equation.dimension > 1 else len(windowed)] = False
            vectors = vectors * (windowed | ~equation.domain.marked(equation.domain.absorbing_walls).T)
        return cls(equation, coordinates, vectors, window, windowed)

    def travelling(self, velocity: Tensor, t: float) -> "PlaneWaves":
        """Waves that are these at the time `t`, and move through the chart with this velocity."""
        return replace(self, velocity=velocity, anchor_time=t)

    def _carried_back(self, u: Tensor, t: float) -> Tensor:
        return u if self.velocity is None else u - self.velocity * (t - self.anchor_time)

    def chart_at(self, t: float) -> Chart:
        return self.coordinates.chart.at(self.equation.domain, t)

    def _waves(self, s: Tensor) -> Tensor:
        phases = (self.vectors @ s).to(self.vectors.dtype)
        values = phases.new_empty(len(phases), 2 * phases.shape[1], phases.shape[2])
        cosines, sines = values.chunk(2, 1)
        cosines.copy_(phases).cos_()
        sines.copy_(phases).sin_()
        return values

    def _per_function(self, factor: Tensor, otherwise: float) -> Tensor:
        assert self.windowed is not None
        return torch.where(self.windowed.repeat(2, 1), factor, otherwise)

    def values(self, u: Tensor, t: float) -> Tensor:
        values = self._waves(self.coordinates(self._carried_back(u, t)))
        if self.window is None:
            return values
        return values * self._per_function(self.window(self.chart_at(t).inverse(u), t), 1)

    def applied(self, u: Tensor, t: float, masses: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """f, and ∂f/∂t + 𝒜f. The drift and the noise of s follow from those of x by Itô's formula.

        The points, with these `masses`, are the crowd that the coefficients may depend on. Without masses they
        are samples, which only measure a loss.
        """
        chart = self.chart_at(t)
        x = chart.inverse(u)
        equation = self.equation.among(x, t, None if masses is None else masses / masses.sum(-1, keepdim=True))
        drift = equation.drift(x, t)
        noise = equation.noise(x, t)
        s, s_slope, s_curvature = self.coordinates.with_derivatives(self._carried_back(u, t))
        u_slope, u_curvature = chart.derivatives(x)
        slope = s_slope * u_slope
        s_drift = slope * drift + (s_curvature * u_slope.square() + s_slope * u_curvature) * noise.variances() / 2
        if equation.domain.moves:
            s_drift = s_drift + s_slope * u_slope * self._chart_velocity(u, x, t)
        if self.velocity is not None:
            s_drift = s_drift - s_slope * self.velocity
        values = self._waves(s)
        diffusions = noise.scaled(slope).along(self.vectors)
        rates = _generator(values, self.vectors @ s_drift, diffusions)
        for term in equation.jumps:
            inputs = equation.inputs(x, t)
            if masses is not None:
                rates += self._after_jumps(
                    term.landings(x, inputs, self.coordinates.width / u_slope, LANDINGS), u, x, t
                )
            else:  # as if s were straight over a jump, which is never trained on
                real, imaginary = term.symbol(x, inputs, self.vectors, slope)
                rates += _generator(values, imaginary, -2 * real)
        if self.window is not None:
            window = self.window.applied(x, t, drift, noise)
            cross = _generator(values, self.vectors @ (slope * window.pull), torch.zeros(()))
            factor = self._per_function(window.value, 1)
            rates = (
                factor * rates
                + self._per_function(window.rate, 0) * values
                + self._per_function(torch.ones(()), 0) * cross
            )
            values = factor * values
        return values, rates.nan_to_num_(0, 0, 0)

    def _after_jumps(self, landings: Landings, u: Tensor, x: Tensor, t: float) -> Tensor:
        """∫(f(x + g) − f(x)) ν(x, dg) on a line, as one product of the waves on a fine grid with a table of rates."""
        chart = self.chart_at(t)
        margin = MARGIN * self.coordinates.width + chart.period * chart.periodic
        landed = chart(self.equation.domain.fold(x + landings.moves))
        low, high = u.amin(-1, keepdim=True) - margin, u.amax(-1, keepdim=True) + margin
        rates = landings.rates.expand_as(landed)
        weights = torch.cat([rates, -rates.sum(0, keepdim=True)])[:, :, 0].movedim(0, -1)
        places = ((torch.cat([landed, u[None]]) - low) / (high - low) * FINE_CELLS).clamp(1, FINE_CELLS - 1)
        places = places[:, :, 0].movedim(0, -1)
        nearest = places.round()
        off = places - nearest
        table = u.new_zeros(*weights.shape[:-1], FINE_CELLS + 1)
        for shift, share in ((-1, off * (off - 1) / 2), (0, 1 - off * off), (1, off * (off + 1) / 2)):  # a parabola
            table.scatter_add_(-1, nearest.long() + shift, weights * share)
        return self.values(low + (high - low) * torch.linspace(0, 1, FINE_CELLS + 1, dtype=u.dtype), t) @ table.mT

    def _chart_velocity(self, u: Tensor, x: Tensor, t: float) -> Tensor:
        """How fast a point moves against the chart, which the moving walls carry along."""
        moment = NUDGE_IN_TIME * (self.equation.t_end or 0)
        return (self.chart_at(t - moment).inverse(u) - x) / moment


def _generator(values: Tensor, speeds: Tensor, diffusions: Tensor) -> Tensor:
    """𝒜 of the cosines and the sines, from b·w and wᵀa w."""
    cosines, sines = values.chunk(2, 1)
    rates = torch.empty_like(values)
    of_cosines, of_sines = rates.chunk(2, 1)
    of_cosines.copy_(speeds).mul_(sines).neg_().addcmul_(diffusions, cosines, value=-0.5)
    of_sines.copy_(speeds).mul_(cosines).addcmul_(diffusions, sines, value=-0.5)
    return rates

"""The tuned method's sampler: noise → shape → frame → chart → sample, at any time and any setting of a family."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths.clouds import surviving
from fpexplorer.paths.structure import Structure
from fpexplorer.problem import Equation
from fpexplorer.solver.networks.autoregressive import Autoregressive, AutoregressiveLaw, context_of
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import NO_SPREAD, Frame, FrameTable, assembled
from fpexplorer.solver.networks.invariants import Invariants
from fpexplorer.solver.networks.mixture import Mixture, MixtureLaw, blended, widest_allowed
from fpexplorer.solver.networks.moments import Moments, carried
from fpexplorer.solver.networks.orbit import Orbit
from fpexplorer.solver.networks.polynomials import Polynomials, lagrange_weights
from fpexplorer.solver.networks.radial import RadialLaw
from fpexplorer.solver.networks.riding import Piece
from fpexplorer.solver.parameter_grid import equation_at

MOST_REDRAWS = 50  # of samples that fall where the law has no mass
SURFACE_ROUNDS = 6  # of Newton's method, which put a sample on a conserved surface to within rounding
MASS_SAMPLES = 2**16  # that measure how much of the network's mass is left after that


@dataclass(frozen=True, eq=False)
class TimeNode:
    """The sampler at one `time`, a fraction of t_end. `mixture` is a table of the shape, if a mixture gives it.

    Frames are cheap and shapes are not, so only some nodes may be `shaped`.
    """

    time: float
    frame: FrameTable
    mixture: Tensor | None = None
    shaped: bool = True

    def to(self, device: torch.device | str) -> "TimeNode":
        return TimeNode(
            self.time, self.frame.to(device), None if self.mixture is None else self.mixture.to(device), self.shaped
        )


def _hermite_weights(knots: np.ndarray, left: int, place: float) -> dict[int, float]:
    """The weights of the values at the knots in a cubic through two of them, with slopes from their neighbours."""
    width = knots[left + 1] - knots[left]
    s = (place - knots[left]) / width
    weights = {left: (1 + 2 * s) * (1 - s) ** 2, left + 1: s * s * (3 - 2 * s)}
    for end, factor in ((left, s * (1 - s) ** 2), (left + 1, s * s * (s - 1))):
        first = max(0, min(end - 1, len(knots) - 3))
        near = (knots[first : first + 3] - knots[end]) / width
        for offset, weight in enumerate(lagrange_weights(near, 0.0, 1)):
            weights[first + offset] = weights.get(first + offset, 0.0) + factor * weight
    return weights


def frame_between(nodes: Sequence[TimeNode], time: float, terms: Tensor) -> Frame:
    """Cubic in √t, in which a cloud that leaves a point widens evenly. Before the first node, linear in t."""
    times = np.array([node.time for node in nodes])
    if len(nodes) == 1 or time >= times[-1]:
        return nodes[-1].frame.at(terms)
    if time < times[0]:
        (centre, scale, pattern), (later_centre, later_scale, _) = (node.frame.parts(terms) for node in nodes[:2])
        back = (time - times[0]) / (times[1] - times[0])
        variance = scale.square().lerp(later_scale.square(), back).maximum(scale.square() * (time / times[0]) ** 3)
        return assembled(centre.lerp(later_centre, back), variance.sqrt(), pattern)
    weights = _hermite_weights(np.sqrt(times), bisect_right(times.tolist(), time) - 1, time**0.5)
    parts = [[weight * part for part in nodes[index].frame.parts(terms)] for index, weight in weights.items()]
    return assembled(*(torch.stack(same).sum(0) for same in zip(*parts, strict=True)))


class GaussianLaw:
    """The frame alone, which is the whole answer to a linear equation."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def push(self, z: Tensor, picks: Tensor) -> Tensor:
        return self._frame.placed(z.double())[0]

    def density(self, u: Tensor) -> Tensor:
        logs = -(self._frame.standardised(u)[0].square() + np.log(2 * np.pi)).sum(0) / 2
        return (logs - self._frame.root[0].diagonal().abs().log().sum()).exp()

    def marginal(self, variables: list[int]) -> "GaussianLaw | None":
        rows = self._frame.root[:, variables]
        root, failed = torch.linalg.cholesky_ex(rows @ rows.mT)
        frame = Frame(self._frame.centre[:, variables], root)
        return GaussianLaw(frame) if frame.alive.all() and not failed.any() else None


Law = GaussianLaw | MixtureLaw | AutoregressiveLaw | RadialLaw


def no_density() -> ProblemError:
    return ProblemError("density", "this law lies on a point, a line or a surface, and has no density", "Use sample().")


@dataclass(frozen=True, eq=False)
class Instant:
    """The sampler at one time and one setting. `equation` is there only if some samples must be drawn again."""

    law: Law
    frame: Frame
    chart: Chart
    terms: Tensor
    invariants: Invariants | None
    equation: Equation | None
    t: float
    put_on_surface: Callable[[Tensor], Tensor] | None

    def _pushed(self, z: Tensor, picks: Tensor) -> Tensor:
        x = self.chart.inverse(self.chart.fold(self.law.push(z, picks)))
        if self.put_on_surface:
            return self.put_on_surface(x)
        return x if self.invariants is None else self.invariants.completed(x, self.terms)

    def _outside(self, x: Tensor) -> Tensor:
        assert self.equation is not None
        return ~surviving(self.equation, x[None], self.t)[0, 0]

    def push(self, z: Tensor, picks: Tensor) -> Tensor:
        x = self._pushed(z, picks)
        if self.equation is not None and len(picks):
            random = torch.Generator().manual_seed(int(picks[0] * 2**24))  # the same noise gives the same samples
            for _ in range(MOST_REDRAWS):
                outside = self._outside(x)
                if not (count := int(outside.sum())):
                    break
                noise = torch.randn(len(z), count, generator=random)
                x[:, outside] = self._pushed(noise, torch.rand(count, generator=random))
        return x

    def _mass_inside(self, noise_width: int) -> float:
        even = torch.quasirandom.SobolEngine(noise_width + 1, scramble=True, seed=0).draw(MASS_SAMPLES).T
        z = torch.special.ndtri(even[1:].clamp(1e-7, 1 - 1e-7)).contiguous()
        return 1 - float(self._outside(self._pushed(z, even[0])).double().mean())

    def density(self, points: Tensor, noise_width: int) -> Tensor:
        if self.invariants is not None or self.put_on_surface or not self.frame.alive.all():
            raise no_density()
        heights = _density_in(self.law, self.chart, points)
        if self.equation is None:
            return heights
        return heights * ~self._outside(self.equation.domain.fold(points)) / self._mass_inside(noise_width)

    def marginal(self, variables: list[int], points: Tensor) -> Tensor | None:
        """None where there is no closed form."""
        if (
            self.equation is not None
            or self.invariants is not None
            or not self.frame.scale[0, variables].min() > 1e-140
        ):
            return None
        law = self.law.marginal(variables)
        return None if law is None else _density_in(law, self.chart.marginal(variables), points)


def _density_in(law: Law, chart: Chart, points: Tensor) -> Tensor:
    """By the change of variables."""
    low, high = chart.walls
    inside = ((points >= low) & (points <= high)).all(0)
    heights = law.density(chart.fold(chart(points))) * chart.derivatives(points)[0].prod(0)
    return heights.nan_to_num(0).where(inside, 0)


@dataclass(frozen=True, eq=False)
class TunedSampler:
    """The shape comes from the nodes' mixtures, or from `network`, or else is Gaussian.

    Between two nodes the frame is interpolated, and the shapes are blended within it. A `linear` equation's frame is
    carried on from the earlier node instead. A mixture that rides the flow has `pieces`, and no nodes.

    `equation` is the problem's, with the parameters of a family `varied`. It gives the walls that move, the region
    where paths stop, and the surface that samples are put on if they are `on_surface`.
    """

    equation: Equation
    polynomials: Polynomials
    chart: Chart
    nodes: tuple[TimeNode, ...]
    invariants: Invariants | None = None
    network: Autoregressive | None = None
    radii: Tensor | None = None  # the tables of a radial layer after the network, by shaped node
    orbit: Orbit | None = None  # the last layer. It reads the picks, for which the network has no use
    pieces: tuple[Piece, ...] = ()
    linear: bool = False
    on_surface: bool = False
    known_until: float = 1.0  # the time after which no path survived to learn from. It is negative if none did
    _recent: list[tuple[tuple[float, ...], Instant]] = field(default_factory=list, init=False)

    needs_start = False

    @cached_property
    def noise_width(self) -> int:
        per_variable = 1 if self.network is None else 2 + bool(self.chart.periodic.any())
        return per_variable * self.equation.dimension

    @cached_property
    def size(self) -> int:
        if self.pieces:
            return sum(part.numel() for part in self.pieces[-1].tensors().values())
        shape = [self._shaped[-1].mixture] if self.network is None else list(self.network.parameters())
        return self.nodes[-1].frame.pattern[0].numel() + sum(part.numel() for part in shape if part is not None)

    @cached_property
    def _shaped(self) -> list[TimeNode]:
        return [node for node in self.nodes if node.shaped]

    def _position(self, time: float) -> float:
        """The time as a shaped node's index, with a fraction."""
        return float(np.interp(time**0.5, [node.time**0.5 for node in self._shaped], range(len(self._shaped))))

    def shape_at(self, time: float, terms: Tensor) -> Mixture:
        index, share = divmod(self._position(time), 1)
        tables = [node.mixture for node in self._shaped[int(index) : int(index) + 1 + (share > 0)]]
        shapes = [Mixture.of_table(table, terms, self.equation.dimension) for table in tables if table is not None]
        return blended(shapes[0], shapes[1], share) if share else shapes[0]

    def _frame(self, time: float, setting: np.ndarray, terms: Tensor) -> Frame:
        if not self.linear or time >= self.nodes[-1].time:
            return frame_between(self.nodes, time, terms)
        node = self.nodes[bisect_right([node.time for node in self.nodes], time) - 1]
        frame = node.frame.at(terms)
        t, later = (share * (self.equation.t_end or 0) for share in (node.time, time))
        law = Moments(frame.centre, frame.root @ frame.root.mT)
        return carried(equation_at(self.equation, setting[None]), law, t, later)[0].frame if later > t else frame

    @cached_property
    def _put_on_surface(self) -> Callable[[Tensor], Tensor] | None:
        start = self.equation.model.initial
        if not self.on_surface or start is None:
            return None
        surface = Structure(equation_at(self.equation, np.zeros((1, self.polynomials.parameters)))).surface
        if surface is None:
            return None
        return partial(surface.projected, levels=surface.levels(start.centre), rounds=SURFACE_ROUNDS)

    def _law(self, time: float, setting: np.ndarray, terms: Tensor, frame: Frame, chart: Chart) -> Law:
        if self.network is not None:
            position = self._position(time)
            context = context_of(position / max(len(self._shaped) - 1, 1), torch.from_numpy(setting)[None])
            law = AutoregressiveLaw(self.network, context, frame, chart)
            if self.radii is None or not frame.alive.all():
                return law
            table = self.radii[math.floor(position)].lerp(self.radii[math.ceil(position)], position % 1)
            return RadialLaw(law, table, frame, chart)
        if self._shaped[0].mixture is None:
            return GaussianLaw(frame)
        return MixtureLaw(self.shape_at(time, terms).placed(frame), chart)

    def at(self, time: float, setting: np.ndarray) -> Instant:
        """The last one is kept, since a large draw comes in many parts."""
        key = (time, *setting.tolist())
        for known, instant in list(self._recent):
            if known == key:
                return instant
        t = time * (self.equation.t_end or 0)
        terms = self.polynomials(setting[None])
        chart = self.chart.at(self.equation.model.domain, t)
        law: Law
        if self.pieces:
            index = np.searchsorted([float(piece.until) for piece in self.pieces[:-1]], time)
            mixture = self.pieces[index].at(time).narrowed(widest_allowed(chart))
            centre, spread = mixture.moments()
            frame = Frame(centre, (spread * (spread > NO_SPREAD * centre.abs()))[..., 0].diag_embed())
            law = MixtureLaw(mixture, chart)
        else:
            frame = self._frame(time, setting, terms)
            law = self._law(time, setting, terms, frame, chart)
        redrawing = self.equation.stop_level is not None or (self.invariants and self.equation.model.domain.bounded)
        equation = equation_at(self.equation, setting[None]) if redrawing else None
        instant = Instant(law, frame, chart, terms, self.invariants, equation, t, self._put_on_surface)
        self._recent[:] = [(key, instant)]
        return instant

    @torch.no_grad()
    def push(self, z: Tensor, picks: Tensor, start: Tensor | None, time: float, setting: np.ndarray) -> Tensor:
        inner = self.at(time, setting).push
        return inner(z, picks) if self.orbit is None else self.orbit.push(inner, self.equation.dimension, z, picks)

    @torch.no_grad()
    def density(self, points: Tensor, time: float, setting: np.ndarray) -> Tensor:
        origins = [points] if self.orbit is None else self.orbit.origins(points)
        return torch.stack([self.at(time, setting).density(x, self.noise_width) for x in origins]).mean(0)

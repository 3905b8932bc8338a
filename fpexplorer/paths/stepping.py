"""One time step of many simulated paths. Clouds have shape (settings, dimension, count).

The explicit step is the classical Runge-Kutta method along the noise's own way: its stages see the Brownian path at the
start, the middle and the end. That is of weak order 2 for additive noise, and of order 4 as the noise gets small, so a
thin cloud keeps its phase. The order 2 also holds for a noise that varies, unless several act on each other's size.

The implicit step is the trapezoidal rule, x′ = x + (b(x) + b(x′)) dt/2 + B dW, solved by Newton's method. It can step
over motions that are far faster than the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.structure import jacobian
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.evaluation.noise import Noise
from fpexplorer.problem.stated.boundaries import Boundary, Move, Time, duration_of

PIECES = 4  # into which a step is cut for a path that finds it too long
MOST_SPLITS = 3  # after that, the drift's move is shortened instead
NUDGE = 1e-5  # in spreads, for the drift's Jacobian
UNCONVERGED = 0.1  # in spreads: a last Newton correction of this size calls for shorter steps
BENT = 3.0  # in spreads: so does this much of a second difference between Runge and Kutta's stages
WILD = 10.0  # a kick of this many times the spread plus the distance from 0 is wild
NEAR_MISS = 1 / 8  # of a level: one Newton step leaves a quarter of a parabola with no root, and far less of a line
STOP = -1  # the number of the exit through the stop region


class Step(NamedTuple):
    """`exits` (settings, 1, count) is 0 for a path that goes on, or is None if none can be absorbed."""

    x: Tensor
    exits: Tensor | None


def inverse(matrices: Tensor) -> Tensor:
    """Of matrices (..., n, n, count) near the identity's pattern, by Gauss and Jordan's elimination without pivoting.

    For thousands of tiny matrices this is ten times as fast as one LAPACK call each.
    """
    work = matrices.clone()
    for j in range(work.shape[-2]):
        pivot = work[..., j, j, :].reciprocal()
        column = work[..., :, j, :].clone()
        work[..., :, j, :] = 0
        work[..., j, j, :] = 1
        row = work[..., j, :, :] * pivot[..., None, :]
        work.addcmul_(column[..., :, None, :], row[..., None, :, :], value=-1)
        work[..., j, :, :] = row
    return work


def newton_solver(equation: Equation, x: Tensor, t: float, dt: Time, drift: Tensor, spread: Tensor) -> Callable:
    """v ↦ (I − J dt/2)⁻¹ v, where J is the drift's Jacobian at each path."""
    slopes = jacobian(equation, x, t, NUDGE * clouds.positive(spread.nan_to_num(0, 0), 1e5 * x), drift)
    half_step = dt / 2 if isinstance(dt, float) else dt[..., None, :] / 2
    solver = inverse(torch.eye(equation.dimension)[..., None] - slopes * half_step)
    return lambda v: (solver * v[..., None, :, :]).sum(-2)


def _tamed(move: Tensor, room: Tensor) -> Tensor:
    """The move, shortened to fit the room of every variable. It keeps its direction, so a path still goes downhill."""
    largest = torch.finfo(move.dtype).max ** 0.5
    move = move.clamp(-largest, largest)
    return move / (move.abs() / room).where(room > 0, 0).amax(-2, keepdim=True).clamp(min=1)


def level_variance(equation: Equation, x: Tensor, t: Time, noise: Noise) -> tuple[Tensor, Tensor]:
    """The stop condition's level g, and the rate ∇gᵀ a ∇g at which the noise spreads it."""
    assert equation.stop_level is not None
    rate = noise.along_own(equation.stop_descent(x, t)).nan_to_num_(0, 0, 0)
    return equation.stop_level(x, t).expand_as(x[..., :1, :]), rate


def _straightened_level(equation: Equation, x: Tensor, t: Time, noise: Noise) -> tuple[Tensor, Tensor]:
    """Likewise, with g scaled to what a level of constant slope would have, so that a bridge sees the true distance.

    The slope on the way to the surface is the mean of that here and that one Newton step on, within a factor of 2.
    Before a region appears, its level may come near 0 and rise again. There is then no surface to cross.
    """
    assert equation.stop_level is not None
    level = equation.stop_level(x, t).expand_as(x[..., :1, :])
    descent = equation.stop_descent(x, t)
    rate = noise.along_own(descent).nan_to_num_(0, 0, 0)
    surface = torch.addcmul(x, descent, level / descent.square().sum(-2, keepdim=True))
    steepening = (noise.along_own(equation.stop_descent(surface, t)) / rate).sqrt_().nan_to_num_(1).clamp_(0.5, 2)
    if equation.stop_moves:
        beyond = 2 * surface - x
        turned = (equation.stop_descent(beyond, t) * descent).sum(-2, keepdim=True) < 0
        short = (equation.stop_level(surface, t) > NEAR_MISS * level) & (equation.stop_level(beyond, t) > 0)
        rate = rate.masked_fill(turned & short, 0)
    return 2 * level / (1 + steepening), rate


@dataclass(frozen=True, eq=False)
class Scheme:
    """A way to take a step. `spread` is the cloud's present size, against which a step counts as too rough for a path.

    It is called with the Wiener increments over the step's two halves, with shape (2, settings, width, count).
    A `dt` per setting or per path does not move the clock.
    """

    equation: Equation
    spread: Tensor
    random: torch.Generator
    implicit: bool = False
    odd: bool = False  # whether an odd number of steps went before. A scheme may take them in unequal pairs
    pieces: list[int] = field(default_factory=list)  # the sizes of the extra steps that rough paths have taken

    reach: ClassVar[float]  # the explicit step times the drift's fastest rate, at which the law is right to about 1%
    implicit_gain: ClassVar[float]  # how much farther implicit steps must get for their cost

    def __call__(self, x: Tensor, t: float, dt: Time, halves: Tensor) -> Step:
        raise NotImplementedError

    def _inside(self, x: Tensor) -> Tensor:
        """Where the coefficients may be taken. Beyond an absorbing wall a root may be undefined."""
        domain = self.equation.domain
        return domain.fold(x).clamp(domain.low, domain.high) if domain.absorbing_walls else domain.fold(x)

    def held(self, move: Move, walls: list[Boundary]) -> Step:
        """After these walls and the stop condition have had their say."""
        equation = self.equation
        for wall in walls:
            wall.hold(move)
        end = equation.domain.fold(move.end)
        if equation.stop_level is not None:
            later = move.t + duration_of(move.dt)
            times = end.new_tensor([move.t, later]).view(2, 1, 1, 1)
            (before, after), rates = _straightened_level(equation, torch.stack([move.start, end]), times, move.noise)
            move.leave(move.crossed(before, after, (rates[0] * rates[1]).sqrt() * move.dt), STOP)
        return Step(end, move.exits)


@dataclass(frozen=True, eq=False)
class Stepper(Scheme):
    """The solver's scheme."""

    splits: int = 0

    reach = 0.6
    implicit_gain = 1.5

    @cached_property
    def _early_walls(self) -> list[Boundary]:
        return [boundary for boundary in self.equation.domain.boundaries if boundary.early]

    def _noise_and_kick(self, halfway: Tensor, t: float, dt: Time, dw: Tensor) -> tuple[Noise, Tensor]:
        """The mean noise B over a step, and its kick. Noise that varies adds Milstein's term, (B·∇)B (dW² − dt)/2.

        As in Platen's scheme, both come from B at two points, a usual kick to either side. The term is exact for one
        noise, and for noises that each depend on their own variable. Between two noises it has the right variance.
        A quiet wall gives the kick its skew itself.
        """
        noise = self.equation.noise(halfway, t)
        if self.equation.additive or self.implicit or self._early_walls:
            return noise, noise.times(dw)
        usual = dw.sign() * (dt / 2) ** 0.5
        room = halfway.abs().add_(self.spread) / 2  # farther off, a noise that grows quickly says nothing of this one
        away = noise.times(usual).clamp(-room, room)
        ahead, behind = (self.equation.noise(self._inside(x), t).values for x in (halfway + away, halfway - away))
        noise = replace(noise, values=(ahead + behind) / 2)
        skew = replace(noise, values=ahead - behind).times(usual * (dw * dw / dt - 1) / 2)
        return noise, noise.times(dw) + skew

    def _cut_if_wild(self, x: Tensor, t: float, kick: Tensor, dw: Tensor) -> Tensor:
        """Noise alone never sends a path to infinity, but a wild kick to where the next is wilder still would."""
        room = x.abs().add_(self.spread)
        if kick.abs().div_(room).max() <= WILD:
            return kick
        wild = kick.abs() > WILD * room
        ends = self.equation.domain.fold(torch.stack([x + kick, x - kick]))
        bearable = (self.equation.noise(ends, t).times(dw).abs() < WILD * kick.abs()).all(0)
        return torch.where(wild & ~bearable, kick.sign() * room / 2, kick)

    def __call__(self, x: Tensor, t: float, dt: Time, halves: Tensor) -> Step:
        equation = self.equation
        middle = t + duration_of(dt) / 2
        dw = halves[0] + halves[1]
        drift = equation.drift(x, t)
        plain_move = drift * dt
        solve = newton_solver(equation, x, t, dt, drift, self.spread) if self.implicit else None
        move = solve(plain_move) if solve else plain_move
        halfway = x if equation.additive else self._inside(torch.add(x, move, alpha=0.5))
        noise, kick = self._noise_and_kick(halfway, middle, dt, dw)
        if not (equation.additive or solve):
            kick = self._cut_if_wild(x, middle, kick, dw)

        def calm_from(point: Tensor) -> Tensor:
            own_move = move if point is x else equation.drift(point, t) * dt
            if solve:
                return point + (own_move if point is x else solve(own_move))
            return point + equation.drift(equation.domain.fold(point + own_move / 2), middle) * dt

        step = Move(x, x, kick, noise, halfway, calm_from, partial(equation.noise, t=middle), t, dt, self.random)
        if solve:
            roughness = self._trapezoid(step, plain_move, solve)
        else:
            roughness = self._runge_kutta(step, plain_move, noise.times(halves[0]))
        rough = self._rough(roughness, move)
        if rough is not None and self.splits == MOST_SPLITS:
            tamed = x + kick + _tamed(plain_move, self.spread.nan_to_num(0, 0) + x.abs() / 2)
            step.end = torch.where(rough[..., None, :], tamed, step.end)
        result = self.held(step, [wall for wall in equation.domain.boundaries if not wall.early])
        if rough is not None and self.splits < MOST_SPLITS:
            again = self._in_pieces(x, t, dt, halves, rough)
            result.x.mT[rough] = again.x[0].T
            if result.exits is not None and again.exits is not None:
                result.exits.mT[rough] = again.exits[0].T
        return result

    def _move(self, step: Move, point: Tensor, share: float) -> Tensor:
        """b dt at a point, at this share of the step."""
        return self.equation.drift(self.equation.domain.fold(point), step.t + share * duration_of(step.dt)) * step.dt

    def _trapezoid(self, step: Move, first: Tensor, solve: Callable) -> Tensor:
        """Set the step's end. Returns the roughness, to be compared with the spread."""
        known = step.start + first / 2 + step.kick
        step.end = step.calm_end() + solve(step.kick)
        for _ in range(2):
            change = solve(known + self._move(step, step.end, 1) / 2 - step.end)
            step.end += change
        for wall in self._early_walls:
            wall.hold(step)
        return change.abs_() / UNCONVERGED

    def _runge_kutta(self, step: Move, first: Tensor, half_kick: Tensor) -> Tensor:
        """Likewise. Quiet walls reshape the kick beforehand, and where they draw the end exactly, it stays."""
        kick = step.kick
        if self._early_walls:
            step.end = step.calm_end() + kick
            for wall in self._early_walls:
                wall.hold(step)
            kick = step.end - step.calm_end()
            wiggle = half_kick - step.kick / 2
            if step.finished is not None:  # beside the wall it would be mirrored, and so push the path inwards
                wiggle = wiggle.masked_fill(step.finished, 0)
            half_kick = kick / 2 + wiggle
        middle = step.start + half_kick
        kicked = step.start + kick
        second = self._move(step, middle.add(first, alpha=0.5), 0.5)
        third = self._move(step, middle.add_(second, alpha=0.5), 0.5)
        inner = second.add_(third)
        outer = self._move(step, third.add_(kicked), 1).add_(first)
        end = kicked.add_(outer, alpha=1 / 6).add_(inner, alpha=1 / 3)
        roughness = outer.sub_(inner).abs_().div_(BENT)
        if step.finished is not None:
            end = torch.where(step.finished, step.end, end)
            roughness.masked_fill_(step.finished, 0)
        step.end = end
        return roughness

    def _rough(self, roughness: Tensor, move: Tensor) -> Tensor | None:
        """The paths whose drift changed too much during the step, or None if there are none."""
        if (roughness.amax(-1, keepdim=True) <= self.spread).all():
            return None
        rough = ~(roughness.sub_(move.abs(), alpha=0.5).sub_(self.spread).amax(-2) <= 0)
        return rough if rough.any() else None

    def _in_pieces(self, x: Tensor, t: float, dt: Time, halves: Tensor, rough: Tensor) -> Step:
        """The rough paths again, along a Brownian bridge through their increments, which keeps the integral Itô's."""

        def picked(value: Tensor) -> Tensor:
            return value.expand(*x.shape[:-2], value.shape[-2] if value.ndim else 1, x.shape[-1]).mT[rough].T[None]

        part = self.equation.at({name: picked(value) for name, value in self.equation.settings.items()})
        part.means = {name: picked(value) for name, value in part.means.items()}
        stepper = replace(self, equation=part, spread=picked(self.spread), splits=self.splits + 1)
        points = picked(x)
        short = dt / PIECES if isinstance(dt, float) else picked(dt) / PIECES
        whole = torch.stack([picked(half) for half in halves])[:, None]
        wiggles = clouds.gaussian((2, PIECES, *whole.shape[2:]), self.random).to(x) * (short / 2) ** 0.5
        bridge = wiggles - wiggles.mean(1, keepdim=True) + whole / PIECES
        self.pieces.extend([points.shape[-1]] * PIECES)
        exits = None
        for i, piece in enumerate(bridge.flatten(0, 1).split(2)):
            points, taken = stepper(points, t + i * duration_of(short), short, piece)
            exits = taken if exits is None or taken is None else torch.where(exits != 0, exits, taken)
        return Step(points, exits)


def lost_paths(equation: Equation, exits: Tensor | None) -> Tensor | None:
    """Which paths a step has absorbed for good, and not put back."""
    if exits is None:
        return None
    lost = exits != 0
    for wall in equation.domain.absorbing_walls:
        if wall.reset is not None:
            for number in wall.exit_numbers():
                lost &= exits != number
    return lost

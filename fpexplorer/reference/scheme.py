"""The reference's own time step, which errs in other ways than the solver's. Clouds are (batch, dimension, count).

It splits the step: some of the noise, the drift's flow by the classical Runge-Kutta method, and the rest of the noise.
Strang's even halves would widen every fast motion by a few percent, which adds up over many variables. So the noise
of two steps is shared out as in Simpson's rule: a third, the flow, four thirds, the flow, and a third. The law is then
best after an even number of steps.

At a quiet wall the noise's parts are exact. A stiff drift takes the step of the linearised equation instead.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.stepping import MOST_SPLITS, NUDGE, PIECES, Scheme, Step
from fpexplorer.paths.structure import jacobian
from fpexplorer.problem import Equation
from fpexplorer.problem.evaluation.noise import DiagonalNoise, MatrixNoise, Noise
from fpexplorer.problem.stated.boundaries import HIGH, Boundary, Move, Time, deaf_noise, duration_of
from fpexplorer.reference import linearised
from fpexplorer.reference.walls import PROPORTIONAL, ROOT, one_by_one, wall_powers

MOST_NOISES = 3  # for which Milstein's term is taken
NEAR = 40.0  # the noncentrality below which a root's step is drawn from its exact law
MOST_DEGREES = 8.0  # of freedom that a root's step takes from the drift. The rest stays in the flow


@dataclass(frozen=True, eq=False)
class QuietWalls:
    """For each path and variable, the nearer quiet wall: its `place`, its `side`, and the `push` of the drift on it."""

    root: Tensor
    proportional: Tensor
    place: Tensor
    side: Tensor
    push: Tensor

    @classmethod
    def facing(cls, equation: Equation, x: Tensor, t: float) -> "QuietWalls | None":
        if not wall_powers(equation).max() > ROOT:
            return None
        low, high = wall_powers(equation)
        domain = equation.domain
        upper = (high > ROOT) & ((low <= ROOT) | (domain.high - x < x - domain.low)) if high.any() else high > ROOT
        power = torch.where(upper, high, low)
        root = (power > ROOT) & (power <= PROPORTIONAL)
        place = torch.where(upper, domain.high, domain.low).where(power > ROOT, 0)
        side = 1 - 2 * upper.double()
        push = torch.zeros_like(x)
        for chosen in one_by_one(root.expand_as(x).any(-1, keepdim=True).any(0)):
            push = torch.where(chosen & root, side * equation.drift(torch.where(chosen, place, x), t), push)
        most = MOST_DEGREES / 4 * equation.noise(x, t).variances() / (x - place).abs()
        return cls(root, power > PROPORTIONAL, place, side, push.nan_to_num(0, 0, 0).clamp(min=0).fmin(most))

    def only(self, variables: Tensor) -> "QuietWalls":
        return replace(
            self, root=self.root & variables, proportional=self.proportional & variables, push=self.push * variables
        )


@lru_cache(maxsize=8)
def _loud_walls(equation: Equation) -> list[Boundary]:
    """The boundaries, each for those of its variables whose noise's parts are not exact there already."""
    quiet = (wall_powers(equation) > ROOT)[..., 0].tolist()
    walls = [
        replace(wall, variables=tuple(i for i in wall.variables if not quiet[wall.side == HIGH][i]))
        for wall in equation.domain.boundaries
    ]
    return [wall for wall in walls if wall.variables]


@dataclass(frozen=True, eq=False)
class SplitStepper(Scheme):
    """The reference's scheme. Its implicit step is that of the linearised equation, which is dear."""

    reach = 0.3
    implicit_gain = 10.0

    def _root_step(self, gap: Tensor, kick: Tensor, scale: Tensor, carried: Tensor, root: Tensor) -> Tensor:
        """dg = p dt + √(cg) dW takes g to s·χ²(p·dt/s degrees, noncentrality g/s), with s = c·dt/4.

        Far from the wall the root of g takes a Gaussian `kick`, as in Lamperti's transform.
        """
        moved = ((gap.sqrt() + kick).square() + carried - scale).clamp(min=0)
        near = root & (gap < NEAR * scale)
        if near.any():
            random = np.random.default_rng(int(torch.randint(2**62, (), generator=self.random)))
            scale = scale[near]
            draws = random.noncentral_chisquare((carried[near] / scale).clamp(1e-12, 1e12), gap[near] / scale)
            moved[near] = scale * torch.from_numpy(draws)
        return moved

    def _curved_kick(self, x: Tensor, t: float, dt: Time, noise: Noise, dw: Tensor) -> Tensor:
        """With Milstein's term, from differences. Fewer noises than variables may hold paths on a curved surface."""
        singles = torch.eye(noise.width, dtype=x.dtype)[:, None, :, None] * dt**0.5
        increments = torch.cat([dw[None], singles.expand(-1, *dw.shape)])
        kicks = noise.times(increments)
        sides = self._inside(torch.stack([x + kicks, x - kicks]))
        ahead, behind = self.equation.noise(sides, t).times(increments)
        bends = (ahead - behind) / 2  # (B w·∇)B w, for each of the increments w
        return kicks[0] + (bends[0] - bends[1:].sum(0)) / 2

    def _diffused(self, x: Tensor, t: float, dt: Time, walls: QuietWalls | None, dw: Tensor) -> Tensor:
        """The noise alone, with the push of any wall at which it vanishes like a root."""
        equation = self.equation
        if equation.additive:
            return x + equation.noise(x, t).times(dw)
        # Steps in each variable's own logarithm would leave the surface on which few noises hold the paths.
        confined = equation.matrix and equation.width < min(equation.dimension, MOST_NOISES + 1)
        if walls is None or (confined and not walls.root.any()):
            noise = equation.noise(self._inside(x), t)
            return x + (self._curved_kick(x, t, dt, noise, dw) if confined else noise.times(dw))
        gap = (x - walls.place).abs()
        carried = walls.push * dt
        mean_gap = (gap + carried / 2).clamp(min=1e-300)
        quiet = walls.root | walls.proportional
        noise = equation.noise(self._inside(torch.where(quiet, walls.place + walls.side * mean_gap, x)), t)
        variances = noise.variances()
        kick = noise.times(dw)
        moved = gap
        if walls.root.any():
            inward = walls.side * kick
            scale = variances * dt / (4 * mean_gap)
            moved = self._root_step(gap, inward / (2 * mean_gap.sqrt()), scale, carried, walls.root)
            if isinstance(noise, MatrixNoise):  # the other variables feel the root's true increment
                excess = (walls.side * (moved - gap - carried - inward) / variances).nan_to_num(0, 0, 0) * walls.root
                extra = (noise.values * excess[..., None, :]).sum(-3)
                on_wall = torch.where(walls.root, walls.place, x)
                deaf = deaf_noise(partial(equation.noise, t=t), on_wall, walls.root & (gap < 2 * scale))
                kick = kick + MatrixNoise(noise.values - deaf.values).times(extra)
        if walls.proportional.any():
            growth = walls.side * kick / mean_gap - (variances.sqrt() / mean_gap).square() * dt / 2
            moved = torch.where(walls.proportional, gap * growth.clamp(-30, 30).exp(), moved)
        return torch.where(quiet, walls.place + walls.side * moved, x + kick)

    def _noise_part(
        self, x: Tensor, t: float, dt: Time, walls: QuietWalls | None, halves: Tensor, late: bool
    ) -> Tensor:
        """Before the flow of a step, or after it. The two parts in the middle of a pair are the larger ones."""
        share = 2 / 3 if late != self.odd else 1 / 3
        middle = t + duration_of(dt) * (1 - share / 2 if late else share / 2)
        return self._diffused(x, middle, share * dt, walls, (2 * share) ** 0.5 * halves[int(late)])

    def _flowed(self, x: Tensor, t: float, dt: Time, taken: Tensor, spread: Tensor, splits: int = 0) -> Tensor:
        """The drift alone, less the part that the noise's steps have `taken`."""
        duration = duration_of(dt)

        def move(y: Tensor, share: float) -> Tensor:
            return (self.equation.drift(self._inside(y), t + share * duration) - taken).mul_(dt)

        first = move(x, 0)
        second = move(x.add(first, alpha=0.5), 0.5)
        third = move(x.add(second, alpha=0.5), 0.5)
        end = move(x + third, 1).add_(first).add_(second + third, alpha=2).div_(6).add_(x)
        bends = (end - x).sub_(first).abs_().sub_(first.abs(), alpha=0.5).sub_(spread)
        if bends.max() <= 0:
            return end
        rough = ~(bends.amax(-2) <= 0)

        def picked(value: Tensor) -> Tensor:
            return value.expand_as(x).mT[rough].T[None]

        y = picked(x)
        if splits == MOST_SPLITS:
            room = picked(spread).nan_to_num(0, 0) + y.abs() / 2
            excess = (picked(first).abs() / room).nan_to_num(0).amax(-2)
            y = y + picked(first) / excess.clamp(min=1)
        else:
            short = dt / PIECES if isinstance(dt, float) else picked(dt)[:, :1] / PIECES
            for piece in range(PIECES):
                y = self._flowed(y, t + piece * duration / PIECES, short, picked(taken), picked(spread), splits + 1)
        end.mT[rough] = y[0].T
        return end

    def _stiff_end(
        self, x: Tensor, t: float, dt: Time, noise: Noise, walls: QuietWalls | None, halves: Tensor
    ) -> Tensor:
        """Slow variables keep their exact steps at quiet walls, if their noise is their own."""
        slopes = jacobian(self.equation, x, t, NUDGE * clouds.positive(self.spread.nan_to_num(0, 0), 1e9 * x))
        if walls is None or not isinstance(noise, DiagonalNoise):
            return linearised.step(self.equation, x, t, dt, slopes, noise, 0.0, self.random)
        rates = slopes.diagonal(dim1=-3, dim2=-2).mT.abs().median(-1, keepdim=True).values
        walls = walls.only(rates * dt < 1)
        exact = walls.root | walls.proportional
        y = torch.where(exact, self._noise_part(x, t, dt, walls, halves, late=False), x)
        y = linearised.step(self.equation, y, t, dt, slopes, noise.scaled(~exact), walls.side * walls.push, self.random)
        return torch.where(exact, self._noise_part(y, t, dt, walls, halves, late=True), y)

    def __call__(self, x: Tensor, t: float, dt: Time, halves: Tensor) -> Step:
        equation = self.equation
        duration = duration_of(dt)
        walls = QuietWalls.facing(equation, x, t + duration / 2)
        noise = equation.noise(x, t + duration / 2)
        if self.implicit:
            end = self._stiff_end(x, t, dt, noise, walls, halves)
        else:
            end = self._noise_part(x, t, dt, walls, halves, late=False)
            end = self._flowed(end, t, dt, x.new_zeros(()) if walls is None else walls.side * walls.push, self.spread)
            end = self._noise_part(end, t, dt, walls, halves, late=True)
        if not (equation.domain.bounded or equation.absorbs):
            return Step(end, None)

        def calm_from(point: Tensor) -> Tensor:
            return point + equation.drift(point, t) * dt

        move = Move(x, end, end - x, noise, x, calm_from, partial(equation.noise, t=t), t, dt, self.random)
        return self.held(move, _loud_walls(equation))

"""When and where within its last step a simulated path met its exit."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.passages.spans import INSTANT
from fpexplorer.passages.stops import Stops
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.exits import exits_of
from fpexplorer.paths.stepping import STOP
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time

PROJECTIONS = 4  # Newton's steps onto a curved stop surface
BEYOND = 1e-12  # of a place's size: it lies so far past a stop surface, where the stop condition holds


def _levels(equation: Equation, numbers: Tensor, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """For each path, the level g of its own exit, which is positive inside, and ∇g."""
    level = torch.zeros_like(x[:1])
    slope = torch.zeros_like(x)
    for wall in equation.domain.absorbing_walls:
        for number, variable, gap in zip(wall.exit_numbers(), wall.variables, wall.gap(x, t), strict=True):
            level = torch.where(numbers == number, gap, level)
            slope[variable, numbers == number] = wall.side
    if equation.stop_level is not None:
        level = torch.where(numbers == STOP, equation.stop_level(x, t), level)
        slope = torch.where(numbers == STOP, -equation.stop_descent(x, t).nan_to_num(0, 0, 0), slope)
    return level, slope


@np.errstate(all="ignore")
def _share_of_step(before: np.ndarray, after: np.ndarray, variance: np.ndarray, random: np.random.Generator) -> Tensor:
    """The share θ of a step at which a Brownian bridge between two levels first meets 0, given that it does.

    θ/(1 − θ) has the inverse Gaussian law with the mean |before/after| and the shape before²/variance.
    """
    mean = np.nan_to_num(np.abs(before / after), nan=1).clip(1e-6, 1e6)
    shape = np.nan_to_num(before**2 / variance, nan=1).clip(1e-6, 1e12)
    return torch.from_numpy(1 - 1 / (1 + random.wald(mean, shape).clip(0)))


def on_exits(equation: Equation, numbers: Tensor, x: Tensor, t: Tensor) -> Tensor:
    """Moved onto their exits along a∇g, which is how a Gaussian kick changes once its part along ∇g is known."""
    for _ in range(1 if equation.stop_level is None else PROJECTIONS):
        level, slope = _levels(equation, numbers, x, t)
        noise = equation.noise(x, t)
        shared = (noise.values * slope[:, None]).sum(0) if equation.matrix else noise.values * slope
        way = noise.times(shared).nan_to_num(0, 0, 0)
        way = way.where((way * slope).sum(0) > 0, slope)
        beyond = BEYOND * (slope * x).abs().sum(0)
        moved = x - (way * (level + beyond) / (way * slope).sum(0)).nan_to_num(0, 0, 0)
        # Where a stop region is just appearing, its level has no slope, and a step would lead far astray.
        x = moved.where(_levels(equation, numbers, moved, t)[0].abs() <= level.abs() + 2 * beyond, x)
    for wall in equation.domain.absorbing_walls:
        for number, variable in zip(wall.exit_numbers(), wall.variables, strict=True):
            x[variable] = torch.where(numbers == number, torch.as_tensor(wall.place_at(t), dtype=x.dtype), x[variable])
    return equation.domain.fold(x)


class Crossings:
    """It watches an ensemble with one setting, and keeps the last step of each path that it is told has left."""

    def __init__(self, ensemble: Ensemble) -> None:
        self._equation = ensemble.equation
        self._kept: list[tuple[Tensor, ...]] = []
        ensemble.observer = self._watch

    def _watch(self, before: Tensor, after: Tensor, t: float, dt: Time) -> None:
        self._last = before[0], after[0], t, float(dt)

    def keep(self, exits: Tensor, leapt: Tensor | None, weights: Tensor | float, kin: Tensor | int) -> None:
        """Of the step that was taken last. Paths that have `leapt` out stay where they landed."""
        before, after, t, dt = self._last
        left = exits.flatten().nonzero()[:, 0]
        columns = exits, False if leapt is None else leapt, kin, t, dt, weights
        rows = [
            torch.as_tensor(column, dtype=torch.float64).flatten().expand(exits.numel())[left] for column in columns
        ]
        self._kept.append((before[:, left], after[:, left], torch.stack(rows)))

    def stops(self) -> Stops:
        equation = self._equation
        before, after, rows = (torch.cat(parts, -1) for parts in zip(*self._kept, strict=True))
        numbers, leapt, kin, t, dt, weights = rows
        if not len(numbers):
            return Stops.of(0.0, 0, before.T.numpy(), weights.numpy())
        switched = dt < 2 * INSTANT * t  # an exit that switches takes the paths where they are
        random = np.random.default_rng(0)
        first, slope = _levels(equation, numbers, before, t[None])
        last = _levels(equation, numbers, after, (t + dt)[None])[0]
        noise = equation.noise(before, t[None])
        share = _share_of_step(first[0].numpy(), last[0].numpy(), (noise.along_own(slope)[0] * dt).numpy(), random)
        share = share.where(leapt == 0, torch.from_numpy(random.random(len(share)))).masked_fill(switched, 1)
        move = after - before
        move -= (move / equation.domain.period).round() * equation.domain.period * equation.domain.periodic
        wiggles = torch.from_numpy(random.standard_normal((equation.width, len(share))))
        on_bridge = before + share * move + noise.times(wiggles * (share * (1 - share) * dt).sqrt())
        times = t + share * dt
        places = on_exits(equation, numbers, equation.domain.fold(on_bridge), times[None])
        places = places.where((leapt == 0) & ~switched, after)
        exits = (numbers[:, None] == torch.tensor(list(exits_of(equation)))).int().argmax(1)
        return Stops.of(times.numpy(), exits.numpy(), places.T.numpy(), weights.numpy())._replace(
            kin=kin.long().numpy()
        )

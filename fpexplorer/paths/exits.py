"""The exits of an equation that absorbs: their names, which of them put paths back, and how far away they are."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.paths.stepping import STOP
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time

SWEPT_SHARE = 0.15  # of the cloud's width, or of a quarter of its way to an exit, that the drift may cover in a step


def exits_of(equation: Equation) -> dict[int, str]:
    """The name of each exit, by the number that a step gives it."""
    numbers = sorted(number for wall in equation.domain.absorbing_walls for number in wall.exit_numbers())
    names = {n: f"{equation.variables[(n - 1) // 2]} {'low' if n % 2 else 'high'}" for n in numbers}
    return names if equation.stop_level is None else names | {STOP: "stop"}


def wall_places(equation: Equation) -> list[float | Callable]:
    """Of one variable, in the order of its exits: each wall's place, or the function of time that gives it."""
    return [wall.motion or wall.place for wall in sorted(equation.domain.absorbing_walls, key=lambda wall: -wall.side)]


def without_reset(equation: Equation) -> Equation:
    """The same equation with walls that keep what they absorb. Its passages are the first passages of the other."""
    domain = equation.domain
    other = equation.at(equation.settings)
    walls = tuple(replace(wall, reset=None) if wall in domain.absorbing_walls else wall for wall in domain.boundaries)  # type: ignore[call-arg]
    other.domain = replace(domain, boundaries=walls)
    return other


def resets(equation: Equation) -> list[tuple[int, int, float]]:
    """For each exit that puts paths back: its number, its variable, and the value that this is given."""
    walls = [(wall, wall.reset) for wall in equation.domain.absorbing_walls if wall.reset is not None]
    return [(*pair, value) for wall, value in walls for pair in zip(wall.exit_numbers(), wall.variables, strict=True)]


def require_start(equation: Equation) -> None:
    if equation.initial is None and not equation.domain.resets:
        hint = "Give one under initial. For the survivors' long-time law, use rate()."
        raise ProblemError("initial", "a passage needs a start", hint)


def hides_crossings(equation: Equation) -> bool:
    """Whether a stop region ends on the seam of a circle. Its level has a step there, so no bridge sees a crossing."""
    domain = equation.domain
    if equation.stop_level is None or not domain.has_periods:
        return False
    seams = (torch.where(domain.periodic, end, equation.example) for end in (domain.low, domain.high))
    below, above = (equation.stop_level(x, equation.t_end or 0.0) for x in seams)
    return bool((below * above < 0).any())


def gaps_of(equation: Equation, x: Tensor, t: Time = 0.0) -> Tensor:
    """How far each path is from each exit, in that exit's own units."""
    levels = [] if equation.stop_level is None else [equation.stop_level(x, t)]
    return torch.cat([wall.gap(x, t) for wall in equation.domain.absorbing_walls] + levels, -2)


def outward_normals(equation: Equation, x: Tensor, t: float) -> Iterator[tuple[Tensor, Tensor]]:
    """For each absorbing wall and the stop region: each path's gap, and how fast it closes along each variable."""
    for wall in equation.domain.absorbing_walls:
        gap, nearest = wall.gap(x, t).min(-2, keepdim=True)
        yield gap, torch.zeros_like(x).scatter_(-2, torch.tensor(wall.variables)[nearest], -wall.side)
    if equation.stop_level is not None:
        yield equation.stop_level(x, t), equation.stop_descent(x, t)


def sweeping_step(equation: Equation, x: Tensor, t: float, dt: Tensor) -> Tensor:
    """Each setting's step in which the drift carries no path past an exit and back, unseen. `dt` is about that size."""
    x = x[..., : clouds.PROBED_PATHS]
    gaps = gaps_of(equation, x, t)
    speeds = (gaps_of(equation, x + 1e-4 * dt * equation.drift(x, t), t) - gaps).abs().mean(-1, True) / (1e-4 * dt)
    room = gaps.std(-1, keepdim=True).maximum(gaps.mean(-1, True) / 4)
    return SWEPT_SHARE * (room / speeds).nan_to_num(torch.inf).amin(-2, True)

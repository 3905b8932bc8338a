"""What the terms that jump do to paths, and what they mean for the law."""

from collections.abc import Callable

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.paths.exits import outward_normals
from fpexplorer.paths.stepping import STOP, Scheme, Step, lost_paths
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time, duration_of

SLIVER = 1e-4  # the least share of a step on either side of its jumps, since a step of no length would divide by 0
FLIGHT_PARTS = 4  # of a step of stable noise that may leave. An overshoot is right only beyond the scale of one part


def _with_excursions(equation: Equation, x: Tensor, t: float, dt: Time) -> Tensor:
    """Stable noise may leave and come back within a step. Paths that end near an exit stand in for those that did."""
    inputs = equation.inputs(x, t)
    for gap, normal in outward_normals(equation, x, t):
        moves = torch.stack([term.excursion(x, inputs, dt, normal) for term in equation.flights])
        depths = (moves * normal).sum(-2, keepdim=True)
        depth = depths.square().sum(0).sqrt()  # independent noises add up in their squares
        x = torch.where((gap > 0) & (gap < depth), x + (moves * depths).sum(0) / depth, x)
    return equation.domain.fold(x)


def jumped(equation: Equation, x: Tensor, t: float, dt: Time, random: torch.Generator) -> Step:
    """After a time in which only the jumps act. One across an absorbing wall is an exit, and any other wall mirrors."""
    domain = equation.domain

    def landed(y: Tensor) -> tuple[Tensor, Tensor]:
        y = domain.fold(y)
        inside = [wall.gap(y, t) > 0 for wall in domain.absorbing_walls]
        inside.append(torch.ones_like(y) > 0 if equation.stop_level is None else equation.stop_level(y, t) >= 0)
        return y, torch.cat(inside, -2).all(-2, keepdim=True)

    if not equation.absorbs:
        for term in equation.jumps:
            x = term.jumped(x, equation.inputs(x, t), dt, landed, random)
        return Step(x, None)
    parts = FLIGHT_PARTS if equation.flights else 1
    for _ in range(parts):
        for term in equation.jumps:
            x = term.jumped(x, equation.inputs(x, t), dt / parts, landed, random).where(landed(x)[1], x)
        x = _with_excursions(equation, x, t, dt / parts) if equation.flights else x
    exits = torch.zeros_like(x[..., :1, :], dtype=torch.long)
    if equation.stop_level is not None:
        exits.masked_fill_(equation.stop_level(x, t) < 0, STOP)
    for wall in domain.absorbing_walls:
        beyond = (wall.gap(x, t) <= 0) & (exits == 0)  # a stop region that reaches past the wall comes first
        exits += (beyond * torch.tensor(wall.exit_numbers())[:, None]).amax(-2, keepdim=True)
        if wall.reset is not None:
            x[..., wall.rows, :] = x[..., wall.rows, :].masked_fill(beyond, wall.reset)
    return Step(x, exits)


def with_jumps(
    scheme: Scheme, diffused: Callable[..., Step], x: Tensor, t: float, dt: Time
) -> tuple[Step, Tensor | None]:
    """A step of the other terms that the jumps interrupt, and which paths a jump took out. Those stay where they left.

    Each path is interrupted at a random moment of its own, as by a true jump. One moment for all would leave a comb in
    the law after jumps to a fixed place. An implicit step, or one with an exit that may move, is cut in the middle.
    """
    equation = scheme.equation
    middle = t + duration_of(dt) / 2
    first: tuple[float, Time] = t, dt / 2
    if not (scheme.implicit or (equation.t_end and (equation.domain.moves or equation.stop_level))):
        shares = torch.rand(len(x), 1, x.shape[-1], generator=scheme.random).to(x).clamp_(SLIVER, 1 - SLIVER)
        first = middle, shares * dt

    def then(before: Step, after: Step) -> Step:
        lost = lost_paths(equation, before.exits)
        if lost is None or before.exits is None or after.exits is None:
            return after
        return Step(torch.where(lost, before.x, after.x), before.exits.where(before.exits != 0, after.exits))

    early = diffused(x, *first)
    landed = then(early, jumped(equation, early.x, middle, dt, scheme.random))
    leapt = None if early.exits is None or landed.exits is None else landed.exits != early.exits
    return then(landed, diffused(landed.x, middle, dt - first[1])), leapt


def require_continuous_law(equation: Equation) -> None:
    """Refuse a process that only ever moves by jumps of fixed sizes."""
    if not equation.jumps or any(term.random_numbers for term in equation.jumps):
        return
    x = equation.example
    t = (equation.t_end or 0) / 3
    if not (equation.drift(x, t).nan_to_num().any() or equation.noise(x, t).variances().nan_to_num().any()):
        cause = "with jumps of fixed sizes alone, the law has atoms on a lattice and no density"
        hint = "Add a drift or a noise. For large numbers, write dn = (births - deaths) dt + sqrt(births + deaths) dW."
        raise ProblemError("equations", cause, hint)


def has_atom(equation: Equation, x: Tensor) -> bool:
    """Whether some of a cloud's paths, but not all, share one value of a variable, since they have not jumped yet."""
    return bool(equation.jumps) and bool(clouds.atoms(x[..., : 4 * clouds.SORTED_POINTS]).isfinite().any())

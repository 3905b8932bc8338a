"""How long a time step may be, and which scheme gets farther for its cost. Nothing here depends on the units."""

from typing import NamedTuple

import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.crowding import feedback_rate
from fpexplorer.paths.exits import gaps_of
from fpexplorer.paths.stepping import Scheme, level_variance, newton_solver
from fpexplorer.paths.structure import jacobian
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import NEAR_WALL, Boundary, Quiet, Unreachable

NUDGE = 0.1  # in spreads, for the power iteration
POWER_ROUNDS = 4
FALSE_FRICTION = 0.005  # the share of an oscillation's friction that the steps may add to it
LEAST_FRICTION = 1e-5  # over the rate of turning
ABRUPT_REACH = 0.15  # the step times the drift's fastest rate, where a crossing or a jump happens within the step
JUMPS_PER_STEP = (0.25, 0.06)  # of about the cloud's own size: in the open, and near an exit
FAR_EXIT = 3.0  # in spreads from the middle of the cloud
NOISE_REACH = 0.04  # the step times the rate at which the noise changes, in which it may be only of first order
FEEDBACK_REACH = 0.4  # the step times the rate at which the means of a crowd act on each other, which is explicit
MOST_SHARING = 8.0  # noise that many variables share errs in all at once, which adds up in the radius
# The step as a share of the time that the noise, or the drift, takes to carry a path across the cloud, near a wall:
PLAIN_WALL_SHARE = 0.15
AWKWARD_WALL_SHARE = 0.02  # with noise that varies or is slanted, or where paths are absorbed
SHELL_DIMENSIONS = 2.5  # in more, survivors lie in a shell that is so thin that the stop region looks flat from it
THINNEST_SHELL = 5.0  # the most by which that lengthens the step
IMPLICIT_DIMENSIONS = 12  # beyond this, a Jacobian per path costs too much
NONLINEARITY = 0.02  # in spreads: how far an implicit step may depart from that of the linearised equation
RARE_NONLINEARITY = 8.0  # times as much, for the worst of the paths
GROWTH = 2.0  # an implicit step damps only motions of about its own length, so it must grow through every scale
IMPLICIT_TRIALS = 6

# The nominal seconds of one evaluation of the drift with its share of a step: a fixed part, and a part per number.
# Budgets count these instead of the clock, so that a seed gives the same result on a busy machine.
CALL_SECONDS = 130e-6
NUMBER_SECONDS = 14e-9


class Pace(NamedTuple):
    """`dt` has shape (settings, 1, 1). `plain_dt` is what an explicit step could be."""

    dt: Tensor
    implicit: bool
    plain_dt: Tensor


def evaluations(equation: Equation, implicit: bool) -> float:
    """What a step costs, in evaluations of the drift."""
    drift = 4 + 1.5 * equation.dimension if implicit else 3
    noise = 0 if equation.additive else 1
    walls = sum(4 if wall.early else 1 for wall in equation.domain.boundaries)
    stop = 0 if equation.stop_level is None else 3
    return drift + noise + walls + stop + 3 * len(equation.jumps)


def step_seconds(equation: Equation, paths: int, implicit: bool) -> float:
    return evaluations(equation, implicit) * (CALL_SECONDS + NUMBER_SECONDS * paths * equation.dimension)


def _length(v: Tensor) -> Tensor:
    return v.square().sum(-2, keepdim=True).sqrt().clamp(min=1e-150)


def _typical(rates: Tensor, share: float) -> Tensor:
    return rates.nan_to_num(0, 0, 0).kthvalue(max(1, round(share * rates.shape[-1])), -1, keepdim=True).values


def _root_walls(equation: Equation) -> list[Boundary]:
    return [b for b in equation.domain.boundaries if isinstance(b, Quiet) and not isinstance(b, Unreachable)]


def _rates(equation: Equation, x: Tensor, t: float, unit: Tensor, random: torch.Generator) -> tuple[Tensor, ...]:
    """The fastest rate of the drift, that at which the noise changes, and that at which the drift turns.

    The first comes from the last two rounds of a power iteration on the Jacobian J.
    Rotation shows as J² pointing backwards.
    """
    domain = equation.domain
    reach = NUDGE * unit
    drift = equation.drift(x, t)

    def nudged(direction: Tensor) -> Tensor:
        moved = x + reach * direction / _length(direction)
        return domain.fold(moved.where(domain.periodic, moved.clamp(domain.low, domain.high)))

    def slope(direction: Tensor) -> Tensor:
        """A path on a wall that is in the way is nudged backwards."""
        blocked = ((x <= domain.low) & (direction < 0) | (x >= domain.high) & (direction > 0)).any(-2, keepdim=True)
        way = torch.where(blocked, -1, 1)
        return (equation.drift(nudged(way * direction), t) - drift) / (way * reach)

    start = clouds.gaussian(x.shape, random)
    directions = [start]
    for _ in range(POWER_ROUNDS):
        directions.append(slope(directions[-1]))
    before, once, twice = directions[-3:]
    twice = twice * _length(once)
    turning = _typical((-(twice * before).sum(-2, keepdim=True) / _length(before)).clamp(min=0).sqrt(), 0.6)
    drift_rate = _typical(_length(twice).sqrt(), 0.95)
    if equation.additive:
        return drift_rate, torch.zeros_like(drift_rate), turning
    sizes = [equation.noise(point, t).variances().sqrt() for point in (x, nudged(start))]
    change = (sizes[1] - sizes[0]) / reach
    if roots := _root_walls(equation):
        # A root's slope is unbounded at the wall, where the boundary's own step is exact for a variance that is linear.
        # So the noise's size counts, and the variance's curvature.
        inward = NUDGE * (x.mean(-1, keepdim=True) - x)
        near, middle, far = (equation.noise(x + k * inward, t).variances() for k in range(3))
        curvature = ((near - 2 * middle + far).abs() / (2 * reach.square())).nanmean(-1, keepdim=True)
        change = torch.where(
            domain.marked(roots), change.abs().minimum(sizes[0] / unit / 2).maximum(curvature.sqrt()), change
        )
    sharing = (change.sum(-2, keepdim=True) / _length(change)).square().mean(-1, keepdim=True).clamp(1, MOST_SHARING)
    return 2 * drift_rate, sharing * _typical(_length(change).square(), 0.6), turning


def _turning_step(equation: Equation, x: Tensor, t: float, unit: Tensor, turning: Tensor) -> Tensor:
    """The Runge-Kutta method damps an oscillation at the rate ω⁶dt⁵/144, which must stay far below the friction."""
    if not 1 < equation.dimension <= IMPLICIT_DIMENSIONS or not turning.any():
        return torch.full_like(turning, torch.inf)
    shrinking = jacobian(equation, x, t, 1e-4 * unit).diagonal(dim1=1, dim2=2).mean(-1)[:, None]
    friction = _typical(shrinking.abs(), 0.5) + 1 / (equation.t_end or torch.inf) + LEAST_FRICTION * turning
    return (144 * FALSE_FRICTION * friction / turning**6).nan_to_num(torch.inf, torch.inf) ** (1 / 5)


def fastest_rate(equation: Equation, x: Tensor, random: torch.Generator) -> Tensor:
    """Of a steady equation's drift."""
    x = x[..., : clouds.PROBED_PATHS]
    return _rates(equation, x, 0.0, clouds.units(x, equation.domain), random)[0]


def _wall_step(equation: Equation, x: Tensor, t: float, unit: Tensor) -> Tensor:
    """The step that resolves the cloud beside a wall. Few paths meet a wall that is far away."""
    domain = equation.domain
    noise = equation.noise(x, t)
    step = torch.full_like(unit[:, :1], torch.inf)

    def room(away: Tensor, width: Tensor) -> Tensor:
        return torch.maximum(width, away / 3 * (away / width).clamp(max=3))

    def crossing_time(distance: Tensor, rates: Tensor) -> Tensor:
        return (distance / rates.mean(-1, keepdim=True)).nan_to_num(torch.inf, torch.inf).amin(-2, True)

    for wall in domain.boundaries:
        if not (isinstance(wall, Quiet) or domain.periodic[wall.rows].any()):
            own_room = room(wall.gap(x, t).mean(-1, True), unit[:, wall.rows])
            time = crossing_time(own_room.square(), noise.variances()[..., wall.rows, :])
            awkward = not equation.additive or equation.oblique or wall in domain.absorbing_walls
            step = step.minimum((AWKWARD_WALL_SHARE if awkward else PLAIN_WALL_SHARE) * time)
            if equation.dimension > 1 and wall not in domain.absorbing_walls:  # the others may turn it meanwhile
                speeds = equation.drift(x, t)[:, wall.rows].abs()
                step = step.minimum(PLAIN_WALL_SHARE * crossing_time(own_room, speeds))
    if equation.stop_level is not None:
        level, variances = level_variance(equation, x, t, noise)
        width, away = torch.std_mean(level, -1, keepdim=True)
        thinness = min(max(equation.dimension / SHELL_DIMENSIONS, 1), THINNEST_SHELL) if equation.additive else 1
        time = crossing_time(room(away, clouds.positive(width, away)).square(), variances)
        step = step.minimum(AWKWARD_WALL_SHARE * thinness * time)
    return step


def _root_step(equation: Equation, x: Tensor, t: float, unit: Tensor) -> Tensor:
    """Near a wall where the noise vanishes like a root, a variable takes that wall's own step, which is not implicit.

    So a step must leave most paths far from the wall, or else be short against that variable's relaxation.
    """
    step = torch.full_like(unit[:, :1], torch.inf)
    if roots := _root_walls(equation):
        rates = jacobian(equation, x, t, 1e-4 * unit).diagonal(dim1=1, dim2=2).mT.abs()
        variances = equation.noise(x, t).variances().expand_as(x)
        for wall in roots:
            far = 2 * wall.gap(x).square() / (NEAR_WALL * variances[:, wall.rows])
            allowed = (ABRUPT_REACH / rates[:, wall.rows]).fmax(far).where(variances[:, wall.rows] > 0, torch.inf)
            step = step.minimum(1 / _typical(1 / allowed, 0.9).amax(-2, keepdim=True))
    return step


def _jump_step(equation: Equation, x: Tensor, t: float, unit: Tensor) -> Tensor:
    paces = [_typical(term.pace(x, equation.inputs(x, t), unit), 0.9) for term in equation.jumps]
    pace = sum(paces, torch.zeros_like(unit[:, :1]))
    if not (paces and equation.absorbs):
        return JUMPS_PER_STEP[0] / pace
    width, away = torch.std_mean(gaps_of(equation, x, t), -1, keepdim=True)
    near = (away < FAR_EXIT * width).any(-2, keepdim=True) | (width == 0).any(-2, keepdim=True)
    return torch.where(near, JUMPS_PER_STEP[1], JUMPS_PER_STEP[0]) / pace


def _nonlinearity(equation: Equation, x: Tensor, t: float, dt: Tensor, unit: Tensor, random: torch.Generator) -> Tensor:
    """Newton's first correction to the linearised step, in spreads."""
    drift = equation.drift(x, t)
    solve = newton_solver(equation, x, t, dt, drift, unit)
    kick = equation.noise(x, t).times(clouds.gaussian((len(x), equation.width, x.shape[-1]), random) * dt**0.5)
    move = solve(drift * dt + kick)
    defect = (drift + equation.drift(equation.domain.fold(x + move), t)) * dt / 2 + kick - move
    corrections = (solve(defect) / unit).abs().nan_to_num(1e9).amax(-2, keepdim=True)
    return torch.maximum(_typical(corrections, 0.9), _typical(corrections, 0.995) / RARE_NONLINEARITY)


def choose_pace(
    scheme: type[Scheme],
    equation: Equation,
    x: Tensor,
    t: float,
    random: torch.Generator,
    most: Tensor | float,
    shortest: float = 0,
) -> Pace:
    """Steps of at most `most`, at which the law is right to about 1%. `shortest` floors the walls' demand."""
    x = x[..., : clouds.PROBED_PATHS].double()
    most = (FEEDBACK_REACH / feedback_rate(equation, x, t)).clamp(max=most)
    equation = equation.among(x, t)
    unit = clouds.units(x, equation.domain)
    drift_rate, noise_rate, turning = _rates(equation, x, t, unit, random)
    shape = unit if equation.t_end else clouds.spread_of(x, equation.domain)  # a steady state forgets its first steps
    allowed = _wall_step(equation, x, t, shape).clamp(min=shortest).minimum(NOISE_REACH / noise_rate).clamp(max=most)
    allowed = allowed.minimum(_jump_step(equation, x, t, unit).clamp(min=shortest))
    reach = min(scheme.reach, ABRUPT_REACH) if equation.absorbs or equation.jumps else scheme.reach
    plain = allowed.minimum(reach / drift_rate).minimum(_turning_step(equation, x, t, unit, turning))
    worthwhile = scheme.implicit_gain * plain * evaluations(equation, True) / evaluations(equation, False)
    worthwhile = worthwhile * (scheme.reach / reach) ** 2  # an implicit step is no better at abrupt events
    if equation.dimension > IMPLICIT_DIMENSIONS or (allowed / worthwhile).max() < 1:
        return Pace(plain, False, plain)
    dt = allowed.minimum(_root_step(equation, x, t, unit)).maximum(plain)
    for _ in range(IMPLICIT_TRIALS):
        excess = _nonlinearity(equation, x, t, dt, unit, random) / NONLINEARITY
        dt = (dt / excess.sqrt().clamp(1, 30)).maximum(plain)
        if (excess < 1.5).all():
            break
    implicit = bool((worthwhile.reciprocal() - dt.reciprocal()).sum() > 0)
    return Pace(dt if implicit else plain, implicit, plain)

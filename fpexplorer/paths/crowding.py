"""What the means in the coefficients of a crowd mean for its paths: their number, their start and their steps."""

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time

CROWDING = 8  # times as many paths for a steady crowd, whose own means would wander otherwise
NUDGE = 1e-3  # in spreads
DERIVATIVES = 3  # in time, through which a mean may act on another
CHOSE = "A crowd may have several stable steady states. With no start, this solution chose one; give a start to choose."


def require_whole_crowd(equation: Equation) -> None:
    if equation.has_crowd and equation.absorbs:
        cause = "passages in a crowd are not solved, since it is unclear whether its means count those who have left"
        raise ProblemError("domain", cause, "Remove the absorption, or put numbers in the place of the means.")


def remarks_on_choice(equation: Equation) -> list[str]:
    return [CHOSE] if equation.has_crowd and equation.initial is None else []


def steady_paths(equation: Equation, count: int) -> int:
    """As many as do the job of `count` independent ones."""
    return count * CROWDING if equation.has_crowd else count


def lopsided(equation: Equation, x: Tensor) -> Tensor:
    """A crowd that is to find a stable state must not start on a symmetric one, which may be unstable."""
    domain = equation.domain
    if not equation.has_crowd or equation.t_end is not None:
        return x
    if equation.initial is not None:
        return domain.fold(x + NUDGE * clouds.units(x, domain, point_size=1))
    middle = (domain.low + domain.high) / 2
    return domain.fold(torch.where(domain.periodic, middle + (x - middle) / 3, x + clouds.units(x, domain) / 2))


def gains(equation: Equation, x: Tensor, t: float, shares: Tensor) -> dict[tuple[str, str], Tensor]:
    """How the drift changes a second mean when a first one is raised, by their names.

    The first axis is for the first, second and third derivative in time, since a force moves a position only through
    its speed. The crowd has these `shares` (settings, count) at the points x. Each mean is measured in its own size.
    """
    crowd = equation.among(x, t, shares)
    sizes = {name: (f.square() @ shares[..., None]).sqrt() for name, f in equation.averaged(x, t).items()}
    found = {}
    for raised, size in sizes.items():
        unit = clouds.units(x, equation.domain)
        drift = crowd.drift(x, t)
        push = (
            crowd.with_means(crowd.means | {raised: crowd.means[raised] + NUDGE * size}).drift(x, t) - drift
        ) / NUDGE
        changes = []
        for _ in range(DERIVATIVES):
            moment = NUDGE / (push / unit).abs().amax((-2, -1), keepdim=True)
            later = equation.among(x + moment * push, t, shares).means
            changes.append({name: (later[name] - mean) / moment for name, mean in crowd.means.items()})
            push = (crowd.drift(x + moment * push, t) - drift) / moment
        for name in sizes:
            found[raised, name] = (torch.stack([each[name] for each in changes]) / sizes[name]).nan_to_num(0, 0, 0)
    return found


def feedback_rate(equation: Equation, x: Tensor, t: float) -> Tensor:
    """The fastest rate at which the means act on each other, with shape (settings, 1, 1). No one path shows it.

    The lowest derivative that responds counts. A higher one makes an oscillation, which needs shorter steps.
    """
    x = x[..., : clouds.PROBED_PATHS]
    rate = x.new_zeros(len(x), 1, 1)
    for gain in gains(equation, x, t, torch.ones_like(x[:, 0]) / x.shape[-1]).values():
        order = 1 + (gain != 0).int().argmax(0, keepdim=True)
        rate = rate.maximum((order * gain.gather(0, order - 1).abs() ** (1 / order)).amax((0, 2))[..., None])
    return rate


class Forecast:
    """It gives the crowd's means as they will be in the middle of a step, by their change over the last one."""

    _last: tuple[dict[str, Tensor], Time] | None = None

    def __call__(self, equation: Equation, x: Tensor, t: float, dt: Time) -> Equation:
        if not equation.has_crowd:
            return equation
        means = equation.among(x, t).means
        before, last_dt = self._last or (means, dt)
        self._last = means, dt
        ahead = dt / 2 / last_dt
        return equation.with_means({name: now + (now - before[name]) * ahead for name, now in means.items()})

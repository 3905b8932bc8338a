"""What the means in the coefficients of a crowd mean for its paths: their number, their start and their steps."""

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.stated.boundaries import Time

CROWDING = 8  # times as many paths for a steady crowd, whose own means would wander otherwise
NUDGE = 1e-3  # in spreads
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
    """How fast the drift changes a second mean when a first one is raised, by their names.

    The crowd has these `shares` (settings, count) at the points x. Each mean is measured in its own size.
    A negative gain of a mean on itself is a feedback that pulls it back.
    """
    crowd = equation.among(x, t, shares)
    sizes = {name: (f.square() @ shares[..., None]).sqrt() for name, f in equation.averaged(x, t).items()}
    found = {}
    for raised, size in sizes.items():
        nudged = crowd.with_means(crowd.means | {raised: crowd.means[raised] + NUDGE * size})
        push = (nudged.drift(x, t) - crowd.drift(x, t)) / NUDGE
        moment = NUDGE / (push / clouds.units(x, equation.domain)).abs().amax((-2, -1), keepdim=True)
        later = equation.among(x + moment * push, t, shares).means
        for name, mean in crowd.means.items():
            found[raised, name] = ((later[name] - mean) / moment / sizes[name]).nan_to_num(0, 0, 0)
    return found


def feedback_rate(equation: Equation, x: Tensor, t: float) -> Tensor:
    """The fastest rate at which the means act on each other, with shape (settings, 1, 1). No one path shows it."""
    found = gains(equation, x, t, torch.ones_like(x[:, 0]) / x.shape[-1])
    return torch.cat([x.new_zeros(len(x), 1, 1), *found.values()], 1).abs().amax(1, keepdim=True)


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

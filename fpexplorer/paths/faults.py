"""Why paths have left the numbers, or keep spreading."""

from itertools import product

import torch
from torch import Tensor

from fpexplorer.errors import ProblemError
from fpexplorer.paths import clouds
from fpexplorer.paths.structure import jacobian
from fpexplorer.problem.evaluation.equation import Equation

FAR = 1e30  # a path beyond this has run away, unless the equation's own growth is only exponential
FLIGHT_DECADES = 30  # beyond a spreading cloud, over which something that stops it is looked for
FLEEING_SHARE = 0.9  # of the points, at each of those distances
LOOKED_AHEAD = (30.0, 1e4, 1e8)  # times the size of a spreading cloud
STILL_ORDINARY = 1e6  # times the cloud's centre: beyond this, an undefined value is an overflow


class Unlearnable(ProblemError):
    """The law does not settle, or cannot be followed to t_end. Its passages may still be found."""


def no_steady_state(variable: str, behaviour: str) -> ProblemError:
    hint = "Give t_end and a start to follow the evolution, or add a restoring drift, a wall or a period."
    return Unlearnable("drift", f"there is no steady state, because {variable} {behaviour}", hint)


def too_many_steps(most: int) -> ProblemError:
    cause = f"following the fastest motion to t_end takes more than {most:,} time steps"
    return Unlearnable("t_end", cause, "Shorten t_end, leave it out to get the steady state, or raise budget.")


def require_a_way_back(equation: Equation, x: Tensor, spreading: Tensor) -> None:
    """Refuse at once if one of the `spreading` variables of the cloud x goes on growing however large it is.

    By Itô's formula log|x| grows where x·b > a/2. A wall or a capacity at any distance spoils that, and so does
    another variable that could turn it back, whether that stays where it is or goes as far out on either side.
    """
    x = x[..., : clouds.PROBED_PATHS]
    fleeing = spreading.all(0)[:, 0] & (not equation.jumps)  # which may bring a path back from anywhere
    for decade, others in product(range(0, FLIGHT_DECADES, 2), (0, 1, -1)):
        far = torch.where(spreading, x * 10.0**decade, equation.domain.fold(x + others * x.abs() * 10.0**decade))
        outwards = far * equation.drift(far) > equation.noise(far).variances() / 2
        free = equation.domain.contains(far)[:, None]
        fleeing &= ((outwards & free).double().mean(-1) > FLEEING_SHARE).all(0)
    if fleeing.any():
        raise no_steady_state(equation.variables[int(fleeing.nonzero()[0])], "grows without bound")


def runaway(equation: Equation, variable: str, t: float) -> ProblemError:
    if equation.t_end is None:
        return no_steady_state(variable, "runs away without bound")
    hint = "Shorten t_end, or add a restoring drift or a wall."
    return ProblemError("drift", f"{variable} runs away to infinity near t = {t:.3g}", hint)


def require_a_stop(equation: Equation, x: Tensor, growth: Tensor) -> None:
    """Refuse a cloud that keeps spreading in the variables with `growth`, unless walls or friction will stop it.

    That shows as a drift that shrinks volumes or points inwards, however slowly, somewhere far beyond the cloud.
    """
    domain = equation.domain
    spreading = (growth > 0) & (domain.high - domain.low).isinf()
    x = x[..., : clouds.PROBED_PATHS // 4]
    centre, spread = clouds.centre_and_spread(x, domain)
    damped = torch.zeros(len(x), dtype=torch.bool)
    for distance in LOOKED_AHEAD:
        far = domain.fold(torch.where(spreading, centre + distance * (x - centre), x))
        slopes = jacobian(equation, far, 0.0, 1e-3 * distance * clouds.positive(spread, centre)).diagonal(
            dim1=1, dim2=2
        )
        for inwards in (slopes.mT, (far - centre) * equation.drift(far)):
            damped |= (inwards.where(spreading, 0).sum(1) < 0).double().mean(-1) > FLEEING_SHARE
    if not damped[spreading.any(1)[:, 0]].all():
        name = equation.variables[int((growth * spreading).amax(0).argmax())]
        raise no_steady_state(name, "keeps spreading or drifting away")


def is_finite(x: Tensor) -> bool:
    least, most = torch.aminmax(x)
    return least.item() > -FAR and most.item() < FAR


def require_finite(equation: Equation, x: Tensor, before: Tensor, t: float) -> None:
    """Refuse an equation whose paths have left the numbers, and say why. `before` is an earlier, finite cloud."""
    if is_finite(x):
        return
    name = equation.variables[int((~(x.abs() < FAR)).sum((0, 2)).argmax())]
    # Follow the same paths out to the edge of the cloud and a little beyond, to see whether a formula is undefined.
    centre, spread = clouds.centre_and_spread(before, equation.domain)
    outer = [before, centre + 2 * (before - centre), centre + 3 * spread, centre - 3 * spread]
    wider = equation.domain.fold(torch.cat(outer, -1))
    ordinary = wider.abs().max() < STILL_ORDINARY * (1 + centre.abs().max())
    if ordinary and (error := equation.explain_undefined(wider, t)):
        raise error
    raise runaway(equation, name, t)

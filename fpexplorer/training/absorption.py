"""The few numbers that sum up an absorbing problem, for the command line and for a sweep's table."""

import math

from fpexplorer.results.estimate import Estimate
from fpexplorer.results.solution import Solution


def absorption_summary(solution: Solution, t: float | None = None) -> dict[str, float]:
    """By name: the survival until `t` or else the rate, and from a start the mean passage time and each exit's share.

    Each is followed by its "error". With an end time, the mean is that of the passages that end by then. It is empty
    for a problem that absorbs nothing.
    """
    equation = solution.trained.problem.equation
    if not equation.absorbs:
        return {}
    found = {"rate": solution.rate()} if equation.t_end is None else {}
    if equation.initial is not None or equation.domain.resets:
        exits = solution.exit_summary()
        mean_time = exits.pop("any")[1]
        if equation.t_end is not None:
            t = equation.t_end if t is None else t
            found["survival"] = Estimate(solution.survival(t), solution.exit_summary(t)["any"][0].error)
        if math.isfinite(mean_time.value):
            found["mean passage time"] = mean_time
        found |= {f"share at {name}": share for name, (share, _) in sorted(exits.items())}
    return {
        name + part: number for name, pair in found.items() for part, number in zip(("", " error"), pair, strict=True)
    }

"""Evolutions that the page sets up for the visitor: where they start, and how long they are followed."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from fpexplorer.errors import ProblemError
from fpexplorer.paths.particles import follow, watchable_time
from fpexplorer.plots.kinds.kind import loses_paths
from fpexplorer.problem import Equation, Problem
from fpexplorer.ui.state import editing

ORDINARY = (0.0, 1.0, 0.5, -1.0)  # the starts that are tried, in this order
TRIAL_PATHS = 256
TRIAL_TIMES = 40
CROSSINGS = 5  # the longest span, in times that a path takes to cross the steady cloud; more would be slow to solve
NEAR = 0.08  # the trial paths have arrived once no decile of the steady state is off by more, which is their own noise
COMPARED_VARIABLES = 4
GONE = 0.1  # an absorbing problem is followed until this share is left
REACH = 3  # a spreading cloud is followed until a tenth of it has gone this many times the start's size
RUNAWAY = 30  # and no path this many times
FORCED_SPAN = 10  # for an equation that mentions the time, whose own pace cannot be read off


def lacks_steady_state(error: ProblemError | None) -> bool:
    return error is not None and "no steady state" in error.cause


def _round_down(span: float) -> str:
    """To 1, 2, 3 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(span))
    return f"{max(digit for digit in (1, 2, 3, 5) if digit * power <= span * 1.001) * power:g}"


def start_samples(equation: Equation) -> np.ndarray:
    assert equation.initial is not None
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(equation.dimension, TRIAL_PATHS, dtype=torch.float64, generator=random)
    return equation.initial.push(noise).T.numpy()


def _settling_span(equation: Equation, steady: np.ndarray) -> float:
    """Twice the time that trial paths take to come near the `steady` samples, or most of them to be absorbed."""
    times = np.linspace(0, CROSSINGS * watchable_time(equation, steady), TRIAL_TIMES)
    shares = np.arange(1, 10) / 10
    deciles = np.quantile(steady[:, :COMPARED_VARIABLES], shares, axis=0)
    for t, cloud in zip(times[1:], follow(equation, start_samples(equation), times, seed=0)[1:], strict=True):
        left = cloud[np.isfinite(cloud).all(1), :COMPARED_VARIABLES]
        if len(left) < GONE * len(cloud):
            return min(2 * t, times[-1])
        gap = np.abs((left[:, None] <= deciles).mean(0) - shares[:, None]).max()
        if gap < NEAR and not loses_paths(equation):
            return min(2 * t, times[-1])
    return times[-1]


def _spreading_span(equation: Equation) -> float:
    """The time for which trial paths stay within sight of their start."""
    points = start_samples(equation)
    size = np.maximum(np.abs(points).mean(0), 1)
    x = torch.from_numpy(points.T)
    rates = equation.drift(x).abs().mean(1).numpy() / size + equation.noise(x).variances().mean(1).numpy() / size**2
    rate = float(np.nan_to_num(rates, posinf=0).max())
    longest = FORCED_SPAN if equation.mentions_time or not rate else REACH**2 / rate
    times = np.linspace(0, longest, 4 * TRIAL_TIMES)
    gone = (np.abs(follow(equation, points, times, seed=0) - points) / size).max(2)
    gone = np.nan_to_num(gone, nan=0 if equation.absorbs else 2 * RUNAWAY)
    beyond = (np.quantile(gone, 0.9, axis=1) > REACH) | (gone.max(1) > RUNAWAY)
    if not beyond.any():
        return longest
    first = beyond.argmax()
    exploding = gone[: 2 * first].max() > RUNAWAY**2  # the solver's many paths would explode much sooner than these
    return times[first] / (4 if exploding else 1)


def with_span(problem: Problem, steady: np.ndarray | None = None) -> Problem:
    """A problem that has a start, followed for as long as something happens. `steady` samples say where it ends."""
    equation = problem.equation
    span = _spreading_span(equation) if steady is None else _settling_span(equation, steady)
    return editing.edited(problem, {"t_end": _round_down(span)})


def _means(equation: Equation) -> Iterator[Any]:
    """Ordinary points within the equation's walls, and then ordinary numbers for any variables."""
    low, high = (side.numpy().ravel() for side in (equation.domain.low, equation.domain.high))
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(low + high), (low + high) / 2, np.where(np.isfinite(low), low + 1, high - 1))
    for value in ORDINARY:
        yield np.where((low < value) & (value < high), value, inside).tolist()
    yield from ORDINARY


def _stirs(equation: Equation) -> bool:
    """Whether a path leaves the start at all, which it does not at 0 in dx = x dt + x dW."""
    x = torch.from_numpy(start_samples(equation)[:1].T)
    t = (equation.t_end or 0) / np.pi
    motion = equation.drift(x, t).abs() + equation.noise(x, t).variances()
    return bool(motion.isfinite().all() and (motion.any() or equation.jumps))


def with_start(problem: Problem, typed: Mapping[str, str] = {}, chosen: Mapping[str, Any] = {}) -> Problem:
    """The edited problem, starting from the first ordinary point that will do."""
    for mean in _means(problem.equation):
        with suppress(ProblemError):
            started = editing.edited(problem, typed, {**chosen, "initial": {"mean": mean}})
            if _stirs(started.equation):
                return started
    raise ProblemError("initial", "an evolution needs a start", "Write a line for each variable, such as x = 1.")


def evolution_of(problem: Problem, steady: np.ndarray | None = None) -> Problem:
    """From the problem's own start if it has one."""
    return with_span(problem if problem.equation.initial else with_start(problem), steady)


def _completed(problem: Problem, typed: Mapping[str, str], chosen: Mapping[str, Any]) -> tuple[Problem, list[str]]:
    """The edited problem with stand-ins for what an evolution lacks, and the keys of those."""
    try:
        return editing.edited(problem, typed, chosen), list(chosen)
    except ProblemError as error:
        if error.field == "initial" and "needs a start" in error.cause:
            return with_start(problem, typed, chosen), [*chosen, "initial"]
        if error.field != "t_end" or "mention" not in error.cause or chosen or editing.BOX not in typed:
            raise
    return _completed(problem, typed, {"t_end": FORCED_SPAN})


def drafted(problem: Problem, typed: Mapping[str, str]) -> Problem:
    """The edited problem, good enough to be typeset."""
    return _completed(problem, typed, {})[0]


def completed(problem: Problem, typed: Mapping[str, str]) -> tuple[Problem, str]:
    """The edited problem with whatever an evolution lacks, and a sentence on what was chosen."""
    edited, chosen = _completed(problem, typed, {})
    if "t_end" not in chosen:
        return edited, "An evolution needs a start, so one was chosen for you." if chosen else ""
    what = "start and the end time were" if "initial" in chosen else "end time was"
    return with_span(edited), f"The equation mentions the time, so this is an evolution. The {what} chosen for you."

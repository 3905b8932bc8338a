"""The plan: which stages a problem gets, and in which order.

The rows are tried from the top. Each stage that applies returns a sampler and its own estimate of the error, and the
first whose error is small enough ends the training. If none is, the best is kept. A stage that can no longer be good
enough waits until the others have had their turn.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

from fpexplorer.errors import ProblemError
from fpexplorer.paths.forcing import wall_may_leap
from fpexplorer.solver.networks.frame import FrameTable
from fpexplorer.solver.networks.tuned_sampler import TimeNode
from fpexplorer.solver.tuned import evolving, gaussian, riding, steady
from fpexplorer.solver.tuned.fitting import suits_mixture
from fpexplorer.solver.tuned.newton import suits_newton
from fpexplorer.solver.tuned.task import Result, Task, Training, Update

GOOD_ENOUGH = 2.0  # tolerances: a stage's error holds the noise of its paths as well as the misfit
RIDING_DIMENSIONS = 8  # in more, no affordable number of groups is narrow in every direction
LARGE_NUMBERS = 200_000  # in a tensor. With fewer, starting a GPU's kernel takes longer than a CPU's whole work

Stage = Callable[[Task], Training]


class Facts(NamedTuple):
    """All that the plan knows of a task."""

    gaussian: bool  # the equation is linear, and starts from a Gaussian
    diffusion: bool  # with jumps or a crowd, a few paths make a poor start: they miss far jumps, and their means wander
    jumps: bool
    steady: bool
    paths: bool  # they may be simulated
    family: bool
    weak: bool  # Newton's steps on the weak form are possible
    smooth: bool  # the start has no sharp edge, no wall leaps, and the noise pushes in every direction
    mixture: bool  # there are few variables
    groups: bool  # there are not many

    @classmethod
    def of(cls, task: Task) -> "Facts":
        equation = task.equation
        smooth_start = equation.initial is not None and equation.initial.kind == "gaussian"
        return cls(
            gaussian=task.structure.is_gaussian,
            diffusion=task.structure.is_diffusion,
            jumps=bool(equation.jumps),
            steady=equation.t_end is None,
            paths=task.settings.warm_start,
            family=bool(task.grid.names),
            weak=suits_newton(task),
            smooth=smooth_start and task.structure.is_elliptic and not wall_may_leap(task.grid.equation),
            mixture=suits_mixture(task),
            groups=suits_mixture(task, RIDING_DIMENSIONS),
        )


def _row(stage: Stage, **needs: bool) -> tuple[Stage, dict[str, bool]]:
    return stage, needs


PLAN = [
    _row(gaussian.solve_linear, gaussian=True),
    _row(steady.relax_from_noise, steady=True, paths=False, weak=True),
    _row(steady.relax_from_noise, steady=True, paths=True, weak=True, family=False, diffusion=False),
    _row(steady.relax_from_pilot, steady=True, paths=True, weak=True, family=False),
    _row(steady.fit_mixture, steady=True, paths=True, mixture=True),
    _row(steady.fit_network, steady=True, paths=True, mixture=False),
    _row(evolving.march_from_noise, steady=False, paths=False, weak=True, jumps=False),
    _row(evolving.march_with_jumps, steady=False, paths=False, weak=True, jumps=True),
    _row(evolving.march_while_sure, steady=False, paths=True, weak=True, family=False, smooth=True, jumps=False),
    _row(riding.ride_the_flow, steady=False, paths=True, family=False, groups=True),
    _row(evolving.fit_family, steady=False, paths=True, family=True, mixture=True),
    _row(evolving.fit_network, steady=False, paths=True, mixture=False),
    _row(gaussian.approximate, paths=False),
]


def stages_for(task: Task) -> list[Stage]:
    facts = Facts.of(task)._asdict()
    return [stage for stage, needs in PLAN if needs.items() <= facts.items()]


def is_large(stage: Stage, task: Task) -> bool:
    """Whether the stage's tensors would keep a GPU busy. Moments are matrices, and the rest is the size of paths."""
    n = task.equation.dimension
    moments = stage.__module__ == gaussian.__name__
    return len(task.grid) * n * (n if moments else riding.PATHS) > LARGE_NUMBERS


def needs_autograd(stage: Stage, task: Task) -> bool:
    """If not, the stage runs in torch's inference mode, which spares an eighth of the time of small operations."""
    return stage in (steady.fit_network, evolving.fit_network) or task.equation.needs_autograd


def _while_within(training: Training, bar: float) -> Generator[Update, None, Result | Update | None]:
    """The stage's result, or else the update at which its error is bound to exceed the bar."""
    while True:
        try:
            update = next(training)
        except StopIteration as end:
            return end.value
        yield update
        if update.least_error > bar:
            return update


def follow_plan(task: Task, run: Callable[[Stage], Training]) -> Training:
    """`run` starts a stage, on the device that suits it."""
    good_enough = GOOD_ENOUGH * task.tolerance
    stages = stages_for(task)
    results: list[Result] = []
    waiting: list[Training] = []
    for stage in stages:
        training = run(stage)
        outcome = yield from _while_within(training, math.inf if stage is stages[-1] else good_enough)
        if isinstance(outcome, Update):
            waiting.append(training)
        elif outcome is not None:
            results.append(outcome)
            # Without paths, the last row knows less than any other that has run.
            if outcome.error <= good_enough or not task.settings.warm_start:
                break
    else:
        for training in waiting:
            outcome = yield from _while_within(training, min((each.error for each in results), default=math.inf))
            if isinstance(outcome, Result):
                results.append(outcome)
    best = min(results, key=lambda each: each.error)
    yield Update(best.sampler, "training", 0)
    return best


def without_survivors(task: Task, error: ProblemError) -> Result:
    """For survivors that never settle, or cannot be followed. It holds no law, but the passages can be asked for."""
    law = gaussian.first_moments(task)
    sampler = task.sampler([TimeNode(0.0, FrameTable.of(law.frame, task.terms))], known_until=-1.0)
    return Result(sampler, math.inf, (f"For the survivors, {error.cause}. Their passages can still be asked for.",))

"""A run of the tuned method: the plan, step by step, each stage on its device."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace

import torch

from fpexplorer.paths.faults import Unlearnable
from fpexplorer.problem import Problem
from fpexplorer.settings import Settings, choose_device
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.run import Run
from fpexplorer.solver.tuned.plan import Stage, follow_plan, is_large, needs_autograd, without_survivors
from fpexplorer.solver.tuned.reweighting import ResidualMeter
from fpexplorer.solver.tuned.task import Task, Training, Update
from fpexplorer.solver.weak.adversary import Adversary

CPU = torch.device("cpu")


class TunedRun(Run):
    """`previous` is the sampler for earlier parameter values. It must share the problem's variables and domain.

    Once the plan has ended, `error` is its estimate of the KS distance to the truth.
    """

    _update: Update
    error: float | None = None

    def __init__(
        self, problem: Problem, settings: Settings, over: Sequence[str] = (), previous: TunedSampler | None = None
    ) -> None:
        super().__init__(problem, settings, large=False)
        self._grid = ParameterGrid(problem, over)
        self._previous = previous
        self._adversary: Adversary | None = None
        self._tasks: dict[torch.device, Task] = {}
        self.device = self._device_for(large=False)

    def sampler(self) -> TunedSampler:
        return self._update.sampler

    def adversary(self) -> Adversary | None:
        return self._adversary

    def _device_for(self, large: bool) -> torch.device:
        device = choose_device(self.settings.device, large)
        # An MPS has no double precision, which paths and Newton's steps need.
        return CPU if device.type == "mps" else device

    def _on_its_device(self, stage: Stage) -> Training:
        """Every tensor that the stage makes is made there. Torch's modes are left before each yield."""
        device = self.device = self._device_for(is_large(stage, self._tasks[CPU]))
        context = nullcontext() if device == CPU else device
        if device not in self._tasks:
            with context:
                task = Task.of(self._grid, self.settings, device, self._previous)
            self._tasks[device] = replace(task, effort=self._tasks[CPU].effort)
        training = stage(self._tasks[device])
        inference = not needs_autograd(stage, self._tasks[CPU])
        while True:
            with context, torch.inference_mode(inference):
                try:
                    update = next(training)
                except StopIteration as end:
                    return end.value
            yield update

    def _updates(self) -> Iterator[Update]:
        """Steps that are asked for beyond the plan's end only test its sampler with fresh waves."""
        task = self._tasks[CPU] = Task.of(self._grid, self.settings, CPU, self._previous)
        try:
            result = yield from follow_plan(task, self._on_its_device)
        except Unlearnable as error:
            if not (task.equation.absorbs and task.equation.initial) or task.grid.names:
                raise
            self.unsettled = error
            result = without_survivors(task, error)
            yield Update(result.sampler, "training", 0)
        assert result is not None
        self.error = result.error
        self.remarks += result.remarks
        while self.settings.steps is not None and not self.unsettled:
            yield Update(result.sampler, "training on", 0, *ResidualMeter(task)(result.sampler))

    def advance(self) -> Iterator[None]:
        self.phase = "pilot"
        wanted = self.settings.steps
        updates = self._updates()
        while True:
            if (update := next(updates, None)) is None:
                self.planned = self.step
                return
            self._update = update
            self.phase = update.phase
            if update.loss is not None:
                self._adversary = update.adversary
                self._record(torch.tensor(update.loss))
            self.planned = self.step + update.left if wanted is None else wanted
            yield
            if self.step == wanted:
                return

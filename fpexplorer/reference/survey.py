"""A few rough paths, which tell a reference where to look and how long a step may be. No answer is read from them."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds, timeline
from fpexplorer.paths.crowding import steady_paths
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.resting import resting_points
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.survivors import Survivors, opened
from fpexplorer.problem import Equation
from fpexplorer.reference.reference import JUDGED
from fpexplorer.work import found_once

SEED = 20_250_101  # a reference is the same for every run that it judges
PATHS = 1024
SETTLING_STEPS = 256
MOST_STEPS = 32_768


class SteadySurvey:
    """`points` (dimension, count) lie where the mass is, unless paths need long to get there."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.random = torch.Generator().manual_seed(SEED)
        self.start = first_cloud(equation, 1, steady_paths(equation, PATHS), self.random)
        self.ensemble = Survivors(equation, opened(equation, self.start, self.random), self.random)
        self.ensemble.settle(SETTLING_STEPS)
        self.points = self.ensemble.x[0]

    @found_once
    def resting(self) -> Tensor:
        """The bottoms of the wells, including those that no path has found."""
        centre, spread = clouds.centre_and_spread(self.points[None], self.equation.domain)
        ends, at_rest = resting_points(self.equation, centre, clouds.positive(spread, centre), self.random)
        return ends[0][:, (at_rest & self.equation.domain.contains(ends))[0]]


class EvolvingSurvey:
    def __init__(self, equation: Equation) -> None:
        assert equation.t_end is not None
        self.equation = equation
        self.t_end = equation.t_end
        self.random = torch.Generator().manual_seed(SEED)
        schedule, _ = timeline.plan_steps(equation, 1, self.random, MOST_STEPS)
        self.schedule = schedule.including(np.array(JUDGED) * self.t_end)

    @found_once
    def moments(self) -> list[timeline.Moment]:
        """The cloud at the start, at the judged times, and at some hundred others."""
        x = first_cloud(self.equation, 1, PATHS, self.random)
        judged = {fraction * self.t_end for fraction in JUDGED}
        stride = 1 + len(self.schedule.times) // 100
        run = timeline.evolve(Ensemble(self.equation, x, self.random), self.schedule)
        return [moment for i, moment in enumerate(run) if i % stride == 0 or moment.t in judged]

"""Whether a run from noise can succeed. No clock has a say, so a busy machine decides as an idle one does."""

from functools import lru_cache

import torch

from fpexplorer.problem import Problem
from fpexplorer.settings import Settings
from fpexplorer.solver.networks.tuned_sampler import TunedSampler
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.tuned import gaussian
from fpexplorer.solver.tuned.plan import stages_for
from fpexplorer.solver.tuned.task import Task
from fpexplorer.training.job import Snapshot

FIRST_STEPS = 50  # of an evolution. They are short, and say little about its pace
MOST_STEPS = 2000  # at its pace so far: far more than the solver's allowance of work would pay for


@lru_cache(maxsize=64)
def can_work(problem: Problem) -> bool:
    """Whether the solver's plan has more for it than a Gaussian in the place of the answer."""
    task = Task.of(ParameterGrid(problem, ()), Settings(warm_start=False), torch.device("cpu"))
    return stages_for(task) != [gaussian.approximate]


def has_stalled(snapshot: Snapshot) -> bool:
    """Whether an evolution's time steps have become too short to reach the end time."""
    trained = snapshot.solution.trained
    if trained.problem.equation.t_end is None or not isinstance(trained.sampler, TunedSampler):
        return False
    reached = trained.sampler.nodes[-1].time  # as a fraction of the end time
    return snapshot.step > max(FIRST_STEPS, MOST_STEPS * reached)

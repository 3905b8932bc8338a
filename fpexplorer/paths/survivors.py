"""Survivors in the long run, and the first steps towards an exit."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.exits import gaps_of
from fpexplorer.paths.safer_wells import in_safer_wells
from fpexplorer.paths.settling import SteadyEnsemble
from fpexplorer.paths.splitting import Progress
from fpexplorer.problem.evaluation.equation import Equation

MOST_ABSORBED = 0.04  # of the survivors in one step, within which a crossing's time is taken to be uniform


def _spreading_step(ensemble: Ensemble, dt: float, longest: float) -> float:
    """From `dt` up, the longest step whose jumps take few paths far towards an exit.

    On a point, the steps that suit a cloud which jumps would be as short as it is narrow.
    """
    equation = ensemble.equation
    gaps = gaps_of(equation, ensemble.x)
    longest = float(ensemble.pace(longest, shortest=longest).plain_dt)
    while 4 * dt < longest:
        trial = Ensemble(equation, ensemble.x, ensemble.random)
        trial.step(4 * dt)
        if ((gaps_of(equation, trial.x) - gaps).abs() > gaps / 4).any(-2).double().mean() > MOST_ABSORBED:
            break
        dt *= 4
    return dt


def first_step(equation: Equation, x: Tensor, longest: float, random: torch.Generator) -> float:
    """A small part of a step that absorbs few paths."""
    x = x[..., : clouds.PROBED_PATHS]
    longest = min(longest, 1e15)
    dt = float(Ensemble(equation, x, random).pace(longest).plain_dt)
    if equation.jumps and equation.absorbs:
        dt = _spreading_step(Ensemble(equation, x, random), dt, longest)
    while dt > 1e-100 and (exits := Ensemble(equation, x, random).step(dt)) is not None:
        if exits.bool().double().mean() <= MOST_ABSORBED:
            break
        dt /= 4
    return dt / 4


def opened(equation: Equation, x: Tensor, random: torch.Generator) -> Tensor:
    """The cloud, after one short step if it is a point in some variable, which gives an ensemble no size to go by."""
    ensemble = Ensemble(equation, x, random)
    if not (x.amax(-1) > x.amin(-1)).all():
        ensemble.advance(first_step(equation, x, np.inf, random))
    return ensemble.x


class Survivors(SteadyEnsemble):
    """If paths are absorbed, they move only to a well that they can reach, and where they live longer."""

    changed_wells = False  # whether they were moved to a well that they had not found

    def seed_other_wells(self) -> bool:
        if not self.equation.absorbs:
            return super().seed_other_wells()
        self.has_searched = True
        if (x := in_safer_wells(self)) is None:
            return False
        self.x = x
        self.changed_wells = True
        self.settled[:] = False
        self.choose_step()
        return True


def nearness(equation: Equation, x: Tensor) -> Progress:
    """How far a path has come from the middle of the cloud `x` towards the nearest exit, from 0 to 1."""
    usual = gaps_of(equation, x).median(-1, keepdim=True).values
    return lambda points: 1 - (gaps_of(equation, points) / usual).amin(-2)

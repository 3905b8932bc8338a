"""The best reference that applies to an equation. It is found from the equation itself."""

import numpy as np
import torch

from fpexplorer.problem import Equation
from fpexplorer.reference.boltzmann import boltzmann_reference
from fpexplorer.reference.characteristic import characteristic_reference
from fpexplorer.reference.crowd import self_consistent_reference
from fpexplorer.reference.evolving_grid import evolving_grid_reference
from fpexplorer.reference.line import line_reference
from fpexplorer.reference.linear import linear_reference
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.simulation import evolving_simulation, steady_simulation
from fpexplorer.reference.steady_grid import steady_grid_reference
from fpexplorer.reference.survey import EvolvingSurvey, SteadySurvey
from fpexplorer.work import announce

STEPPING_NOISE = "the noise has a step, which this reference cannot follow rightly. Smooth it, as tanh(x/0.05) does"


def _doubting_steps(reference: Reference) -> Reference:
    """Simulated paths blur a step in the noise, as the solver's do.

    Any calculus but Itô's also adds the noise's slope to the drift. Every method misses the part of a step.
    """
    equation = reference.equation
    if not equation.additive and (equation.model.calculus != "ito" or reference.kind == "simulation"):
        points = torch.from_numpy(reference.cloud(1.0 if equation.t_end else 0.0).T)
        if equation.noise_has_step(points, equation.t_end or 0.0):
            reference.doubt = STEPPING_NOISE
    return reference


@np.errstate(all="ignore")  # every method tries points at which a formula overflows, and checks its own result
def quick_reference(equation: Equation) -> Reference | None:
    """An exact reference that needs no simulated path, if there is one."""
    if equation.domain.needs_paths:
        return None
    found = linear_reference(equation) or characteristic_reference(equation) or line_reference(equation)
    return found and _doubting_steps(found)


def _simulation(survey: SteadySurvey | EvolvingSurvey) -> Reference:
    """Where no gradient is needed, torch's inference mode spares an eighth of the time."""
    with torch.inference_mode(not survey.equation.needs_autograd):
        return steady_simulation(survey) if isinstance(survey, SteadySurvey) else evolving_simulation(survey)


@np.errstate(all="ignore")
def find_reference(equation: Equation) -> Reference:
    """Raises ProblemError if the equation turns out to have no answer."""
    announce("finding a reference")
    return quick_reference(equation) or _doubting_steps(_slow_reference(equation))


def _slow_reference(equation: Equation) -> Reference:
    survey = SteadySurvey(equation) if equation.t_end is None else EvolvingSurvey(equation)
    if equation.domain.needs_paths:
        return _simulation(survey)
    if isinstance(survey, EvolvingSurvey):
        return evolving_grid_reference(survey) or _simulation(survey)
    if equation.has_crowd:
        return self_consistent_reference(survey) or _simulation(survey)
    return boltzmann_reference(survey) or steady_grid_reference(survey) or _simulation(survey)

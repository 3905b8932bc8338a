"""The best reference that applies to an equation. It is found from the equation itself."""

from fpexplorer.problem import Equation
from fpexplorer.reference.boltzmann import boltzmann_reference
from fpexplorer.reference.grid import grid_reference
from fpexplorer.reference.line import line_reference
from fpexplorer.reference.linear import linear_reference
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.simulation import Simulation


def find_reference(equation: Equation) -> Reference:
    """Raises ProblemError if the equation turns out to have no answer."""
    if reference := linear_reference(equation):
        return reference
    simulation = Simulation(equation)
    steady = (line_reference, boltzmann_reference) if equation.t_end is None else ()
    for attempt in (*steady, grid_reference) if equation.t_end is None or equation.dimension <= 2 else ():
        if reference := attempt(equation, simulation.rough):
            return reference
    return simulation.reference()

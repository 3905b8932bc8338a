"""What is to be solved: the problem as typed, the equation that it stands for, and its simulated paths."""

from fpexplorer.problem.equation import Equation
from fpexplorer.problem.problem import Problem

__all__ = ["Equation", "Problem"]

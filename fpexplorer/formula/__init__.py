"""Typed formulas as data: text to tree, and tree to tensors, derivatives, text and LaTeX."""

from fpexplorer.formula.derivative import gradient
from fpexplorer.formula.grammar import canonical, is_name, parse
from fpexplorer.formula.printing import latex, latex_name, text
from fpexplorer.formula.program import Program
from fpexplorer.formula.scope import require_declared, undeclared
from fpexplorer.formula.tree import FUNCTIONS, Node, names, number

__all__ = [
    "FUNCTIONS",
    "Node",
    "Program",
    "canonical",
    "gradient",
    "is_name",
    "latex",
    "latex_name",
    "names",
    "number",
    "parse",
    "require_declared",
    "text",
    "undeclared",
]

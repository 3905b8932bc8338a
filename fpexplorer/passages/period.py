"""The period after which a forcing repeats itself. It is read from the formulas, since a scan could miss a pulse."""

import math
from fractions import Fraction

from fpexplorer import formula
from fpexplorer.formula.tree import Node, fold, number, ordered
from fpexplorer.problem.evaluation.coefficients import evaluator
from fpexplorer.problem.evaluation.equation import Equation

LAPS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "sec": 2 * math.pi, "tan": math.pi, "cot": math.pi}
ARITHMETIC = ("name", "defined", "neg", "+", "-", "*", "/")
MOST_TURNS = 12  # of the slowest wave, within which all of them must come round together
ROUNDING = 1e-14  # of the ratio of two periods


def _own_period(node: Node, equation: Equation) -> Node | None:
    """Of a wave such as cos(x − w t), or of a sawtooth such as mod(t, 5). It is a formula of the parameters."""
    if node.op not in (*LAPS, "mod"):
        return None
    phase, *modulus = node.operands
    timed = [part for part in ordered([phase]) if "t" in formula.names(part)]
    if not timed or any(part.op not in ARITHMETIC for part in timed):
        return None
    period = (modulus[0] if modulus else number(LAPS[node.op])) / formula.gradient(phase)["t"]
    return None if "t" in formula.names(period) or equation.model.scope.varies(period) else period


def _common(periods: list[float]) -> float | None:
    longest = max(periods)
    ratios = [Fraction(longest / period).limit_denominator(MOST_TURNS) for period in periods]
    turns = math.lcm(*(ratio.denominator for ratio in ratios))
    exact = all(
        math.isclose(ratio * period, longest, rel_tol=ROUNDING) for ratio, period in zip(ratios, periods, strict=True)
    )
    return turns * longest if exact and turns <= MOST_TURNS else None


def period_of(equation: Equation) -> float | None:
    """None unless the time appears in waves alone, which come round together."""
    model = equation.model
    if equation.t_end is None or model.has_functions:
        return None
    trees = [*model.coefficient_trees, *model.moving_bounds.values(), *filter(None, [model.stop])]
    waves = {node: period for node in ordered(trees) if (period := _own_period(node, equation))}

    def shows_time(node: Node, in_operands: list[bool]) -> bool:
        return node not in waves and (any(in_operands) or (node.op == "name" and node.name == "t"))

    if not waves or any(fold(tree, shows_time) for tree in trees):
        return None
    x = equation.example[:, :1]
    values = evaluator(list(waves.values()), model.scope, list(equation.settings))(x, equation.inputs(x, 0.0))
    periods = [period for period in values.abs().flatten().tolist() if 0 < period < math.inf]
    return _common(periods) if periods else None

"""How one display looks at a session: its tab, its time, its variables, and what is typed but not yet accepted."""

from dataclasses import dataclass, field

from fpexplorer.errors import ProblemError
from fpexplorer.plots.projection import most_structured_pair
from fpexplorer.plots.scene import cloud_of, last_fraction
from fpexplorer.problem import Equation, Problem
from fpexplorer.results.solution import Solution

FIRST_TAB = "Live"
PLANAR_FORMULAS = (  # the paper's six
    "{0}^2 + {1}^2; {0}; {0}*{1}; exp(-({0} - 1)^2 - ({1} - 1)^2); cos({0})*sin({1}); "
    "({0}^2 + {1}^2)*exp(-{0}^2 - {1}^2)"
)
LINEAR_FORMULAS = "{0}^2; {0}; {0}^3; exp(-({0} - 1)^2); cos({0}); {0}^2*exp(-{0}^2)"


@dataclass
class Selection:
    tab: str = FIRST_TAB
    particles: bool = True
    fraction: float = 0.0  # the time, as a fraction of t_end
    pair: tuple[int, ...] = (0,)  # the variables on the axes
    keeps_pair: bool = False  # whether they have been chosen, so that the page leaves them alone
    integrals: str = ""  # the formulas of the Integrals tab
    formula: str = ""  # the one whose mean the Sliders tab draws against `parameter`
    parameter: str = ""
    recorded_sliders: str = ""  # as typed, for an export
    recorded_positions: str = ""
    typed: dict[str, str] = field(default_factory=dict)  # by the field's key
    mistake: ProblemError | None = None
    draft: Problem | None = None  # the box as it could last be read, while it is being typed in
    unreadable: bool = False  # whether the typing has gone on from there
    _entry: int = -1
    _variables: object = None
    _shape: object = None
    _pair_moved: bool = False  # whether the page has turned to another pair during this problem's training
    _pair_final: bool = False  # whether it has looked at the trained samples

    def follow(self, equation: Equation, entry: int, formula: str = "") -> None:
        """Forget what belonged to another problem. `entry` changes with each one that is opened.

        It may come with a `formula` of its own, whose mean is drawn.
        """
        if opened := entry != self._entry:
            self._entry = entry
            self.typed = {}
            self.mistake = None
            self.end_draft()
            self._pair_moved = False
            self._pair_final = False
        if equation.variables != self._variables:
            self._variables = equation.variables
            self.pair = (0, 1)[: equation.dimension]
            self.keeps_pair = False
        if (shape := (equation.variables, equation.t_end is None)) != self._shape:
            self._shape = shape
            self.fraction = float(equation.t_end is not None)
            formulas = PLANAR_FORMULAS if equation.dimension > 1 else LINEAR_FORMULAS
            self.integrals = formulas.format(*equation.variables)
            self.formula = f"{equation.variables[0]}^2"
        if opened and formula:
            self.formula = formula

    def seek_structure(self, solution: Solution, trained: bool) -> None:
        """Turn to the pair of variables that shows most structure: once during the training, and once at its end."""
        equation = solution.trained.problem.equation
        if equation.dimension <= 2 or self.keeps_pair or self._pair_final or (self._pair_moved and not trained):
            return
        pair = most_structured_pair(cloud_of(solution, last_fraction(equation)), self.pair, rough=not trained)
        self._pair_moved |= pair != self.pair
        self._pair_final = trained
        self.pair = pair

    def end_draft(self) -> None:
        self.draft = None
        self.unreadable = False

    def choose(self, slot: int, variable: int) -> None:
        """Choosing the other axis's variable swaps the two."""
        other = self.pair[slot] if self.pair[1 - slot] == variable else self.pair[1 - slot]
        self.pair = (variable, other) if slot == 0 else (other, variable)
        self.keeps_pair = True

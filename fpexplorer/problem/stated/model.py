"""What a problem states, once it has been read."""

from collections.abc import Callable
from dataclasses import dataclass

from fpexplorer.formula import Node
from fpexplorer.problem.evaluation.coefficients import Typed
from fpexplorer.problem.reading.entries import Scope
from fpexplorer.problem.reading.text.notation import Notation
from fpexplorer.problem.stated.domain import Domain
from fpexplorer.problem.stated.initial import Initial
from fpexplorer.problem.stated.jumps import PoissonJumps, StableNoise
from fpexplorer.problem.stated.parameters import Range
from fpexplorer.problem.stated.recipe import Recipe

CALCULI = ("ito", "stratonovich", "kinetic")


@dataclass(frozen=True, eq=False)
class Model:
    """A problem with every formula as a tree. A coefficient that is a Python function stays one."""

    scope: Scope
    ranges: dict[str, Range]
    drift: Typed | Callable | None
    potential: Node | Callable | None
    noise: Typed | Callable
    noise_field: str  # "noise" or "diffusion_tensor"
    jumps: tuple[PoissonJumps, ...]
    flights: tuple[StableNoise, ...]
    means: dict[str, Node]  # for each E[f] in a coefficient, the name that stands for it in the trees, and f
    calculus: str
    t_end: float | None
    domain: Domain
    initial: Initial | None
    recipe: Recipe
    stop: Node | None  # the condition
    moving_bounds: dict[tuple[str, str], Node]  # by the variable, and "low" or "high"
    fixed: frozenset[str]  # the parameters that move a bound, t_end or a start's density, which no family can cover
    notation: Notation | None  # if the problem was given as equations
    cautions: list[str]  # readings that may not be what was meant

    @property
    def jump_terms(self) -> list[PoissonJumps | StableNoise]:
        return [*self.jumps, *self.flights]

    @property
    def has_functions(self) -> bool:
        """Whether the drift, the potential or the noise is a Python function."""
        return any(map(callable, (self.drift, self.potential, self.noise)))

    @property
    def coefficient_trees(self) -> list[Node]:
        """Of the drift, the noise, the jumps and the means within them, as far as these are typed."""
        typed = [part for part in (self.drift, self.noise) if isinstance(part, Typed)]
        trees = [tree for part in (*typed, *(term.sizes for term in self.jump_terms)) for tree in part.trees]
        trees += [self.potential] if isinstance(self.potential, Node) else []
        return [*trees, *(term.rate for term in self.jumps), *self.means.values()]

    @property
    def loses_mass(self) -> bool:
        """Whether some absorbed paths are not put back."""
        return self.stop is not None or any(wall.reset is None for wall in self.domain.absorbing_walls)

    @property
    def stratonovich(self) -> bool:
        return self.calculus == "stratonovich"

"""A faster way to the same steady state, for an equation with no current: give its paths momentum.

If a∇log ρ = 2b with additive noise, then ρ is also the steady law of the position in

    dx = v dt        dv = 2b dt − γ v dt + √(2γ) B dW

Such a path crosses the cloud in about the square root of the number of steps that a diffusing one needs.
The steps are Leimkuhler and Matthews's splitting, BAOAB, which is exact for a Gaussian law.
"""

from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.settling import SteadyEnsemble
from fpexplorer.paths.step_size import Pace, fastest_rate
from fpexplorer.paths.stepping import Step
from fpexplorer.paths.structure import Structure
from fpexplorer.problem.stated.boundaries import Time

REACH = 0.44  # the step times the root of the drift's fastest rate, at which a stiff oscillation takes ten steps
FRICTION = 0.8  # over the time that a path takes to cross the widest variable's spread
FASTEST = 8.0  # in thermal speeds: a path in a corner that is too stiff for the step is held to this
COST = 0.4  # of a plain step


class InertialEnsemble(SteadyEnsemble):
    """Its paths carry a velocity, which a symmetry would have to turn too. So only what it hands out is symmetrised."""

    @staticmethod
    def suits(structure: Structure) -> bool:
        equation = structure.equation
        return equation.additive and structure.is_elliptic and not (equation.domain.has_walls or equation.settings)

    def __init__(self, plain: SteadyEnsemble) -> None:
        super().__init__(plain.equation, plain.x, plain.random, plain.effort)
        self.has_searched = plain.has_searched
        self._symmetrise = plain.symmetrise
        self._noise = self.equation.noise(self.x)
        self._thermal = self._noise.variances().sqrt()
        self._velocity = self._thermal_kick()

    def _thermal_kick(self) -> Tensor:
        return self._noise.times(self.normals(self.x)[0])

    def choose_step(self) -> None:
        crossing = (clouds.units(self.x, self.equation.domain) / self._thermal).amax(-2, keepdim=True)
        self._friction = FRICTION / crossing
        dt = REACH * fastest_rate(self.equation, self.x, self.random).rsqrt().minimum(2 * crossing)
        self.chosen = Pace(dt, False, dt)
        self._dt = dt / self.fineness

    def run(self, steps: int) -> Tensor:
        x = super().run(steps)
        return self._symmetrise(x, self.random) if self._symmetrise else x

    def seconds(self, implicit: bool) -> float:
        return COST * super().seconds(implicit)

    def _moved(self, dt: Time, implicit: bool, halves: Tensor | None) -> Step:
        kept = (-self._friction * dt).exp()
        kicked = (2 * dt * self.equation.drift(self.x)).add_(self._velocity)
        kicked = kicked.clamp_(-FASTEST * self._thermal, FASTEST * self._thermal)
        self._velocity = (kicked * kept).addcmul_(self._thermal_kick(), (1 - kept.square()).sqrt())
        return Step(self.equation.domain.fold(self.x + kicked.add_(self._velocity) * (dt / 2)), None)

"""The Itô equation dX = b(t, X) dt + B(t, X) dW + jumps as functions of tensors."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from fpexplorer import formula
from fpexplorer.errors import ProblemError
from fpexplorer.problem.evaluation import slopes
from fpexplorer.problem.evaluation.coefficients import Coefficient, Typed, evaluator, total, typed_drift
from fpexplorer.problem.evaluation.jumps import Jumps, Poisson, Stable
from fpexplorer.problem.evaluation.natural_walls import Prober, with_natural_walls
from fpexplorer.problem.evaluation.noise import DiagonalNoise, MatrixNoise, Noise, square_root
from fpexplorer.problem.evaluation.undefined import Diagnosis
from fpexplorer.problem.evaluation.written import Written, negative_gradient
from fpexplorer.problem.stated.boundaries import Time, Waves
from fpexplorer.problem.stated.domain import Domain
from fpexplorer.problem.stated.initial import Initial
from fpexplorer.problem.stated.model import Model
from fpexplorer.problem.stated.stopping import level_of

PROBES = 64  # points at which a wall is looked for
FEW_PROBES = 8  # points at which a whole diffusion tensor is looked at
PROBED_TIMES = (0.013, 0.37, 0.61, 0.83)  # as shares of t_end, chosen to share no phase of a periodic forcing
JUST_AFTER_START = 1e-6  # as a share of t_end; a noise may be singular at the time 0 itself
EXTRA_EXAMPLES = 13  # example points beyond the dimension
EXAMPLE_JITTER = 1e-3  # sets apart the example points of a start that is a single point


class Equation:
    """Points have shape (..., dimension, count). A time, or a varied parameter, broadcasts to (..., 1, count).

    The parameters named in `varied` take their values from `at`, so that one batch can hold many settings.
    """

    def __init__(self, model: Model, varied: Sequence[str] = ()) -> None:
        if fixed := sorted(model.fixed.intersection(varied)):
            cause = f"{fixed[0]} moves a wall, a period, t_end or the start's density"
            raise ProblemError("over", cause, "Use fp.sweep for it.")
        self.model = model
        self.t_end = model.t_end
        self.initial: Initial | None = model.initial
        self.variables = list(model.scope.variables)
        self.dimension = len(self.variables)
        self.settings = {name: torch.tensor(model.scope.values[name], dtype=torch.float64) for name in varied}
        self._averaged = {name: evaluator([tree], model.scope, varied) for name, tree in model.means.items()}
        self.means: dict[str, Tensor] = {}
        self.jumps: list[Jumps] = [Poisson(term, model.scope, varied) for term in model.jumps]
        self.jumps += [Stable(term, model.scope, varied) for term in model.flights]
        self._stop_level, self._stop_descent = self._compile_stop(model.stop)
        self._functions: dict[str, Written] = {}  # the coefficients that are Python functions, by field
        self._drift = self._compile_drift(varied)
        self.potential = self._compile_potential(varied)
        self._noise, self.matrix, self.additive = self._compile_noise(varied)
        self._rooted: dict[tuple[torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}
        self._check_tensor()
        self.width = self.noise(self.example).width
        self._symbolic = slopes.SymbolicSlopes(model, varied)

    @cached_property
    def example(self) -> Tensor:
        """Points inside the domain. Their count is no size that a coefficient's result could have by chance."""
        count = self.dimension + EXTRA_EXAMPLES
        z = torch.randn(self.dimension, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        start = self.model.initial
        return self.model.domain.fold(z if start is None else start.push(z) + EXAMPLE_JITTER * z)

    @cached_property
    def domain(self) -> Domain:
        """The declared domain, with the walls that the equation brings with it and no jump crosses."""
        times = [(self.t_end or 0) * share for share in PROBED_TIMES] if self.mentions_time else [0.0]
        batch = max((value.numel() for value in self.settings.values()), default=1)

        def coefficients(points: Tensor) -> tuple[Tensor, Tensor]:
            x = points.expand(batch, -1, -1)
            probed = copy(self)
            probed.means = self._means_over(self.example, 0.0, None)
            drifts = [probed.drift(x, t) for t in times]
            return torch.stack(drifts), torch.stack([probed.noise(x, t).variances().expand_as(x) for t in times])

        def first_drift(points: Tensor) -> Tensor:
            probed = self._at_first_setting()
            probed.means = probed._means_over(self.example, 0.0, None)
            return probed.drift(points, times[0])

        def landings(points: Tensor) -> list[Tensor]:
            x = points.expand(batch, -1, -1)
            return [x + move for t in times for term in self.jumps for move in term.extreme_moves(x, self.inputs(x, t))]

        z = torch.randn(self.dimension, PROBES, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        starts = None
        if self.initial is not None:
            starts = self.model.domain.fold(self.initial.push(z)).movedim(-2, 0).flatten(1)
        points = z * torch.logspace(-2, 2, PROBES, dtype=torch.float64)
        return with_natural_walls(self.model.domain, Prober(coefficients, first_drift, landings, points, starts))

    @property
    def stop_level(self) -> Callable[[Tensor, Time], Tensor] | None:
        """A level of shape (..., 1, count): positive where a path may go on, negative where `stop` holds."""
        level = self._stop_level
        return None if level is None else lambda x, t: level(x, self.inputs(x, t))

    def stop_descent(self, x: Tensor, t: Time) -> Tensor:
        """Minus the gradient of the `stop_level`. It is not finite at a point where there is none."""
        assert self._stop_descent is not None
        return self._stop_descent(x, self.inputs(x, t)).expand_as(x)

    @property
    def absorbs(self) -> bool:
        """Whether paths can be absorbed, at a wall or by the `stop` condition."""
        return bool(self.model.domain.absorbing_walls) or self.stop_level is not None

    @cached_property
    def stop_moves(self) -> bool:
        return self.t_end is not None and self.model.stop is not None and "t" in formula.names(self.model.stop)

    @property
    def flights(self) -> list[Stable]:
        """The terms that jump by every length: by tiny ones all the time, and so far that tails are heavy."""
        return [term for term in self.jumps if isinstance(term, Stable)]

    @property
    def mentions_time(self) -> bool:
        """Whether a coefficient may change in time. Nothing tells what a Python function does."""
        return self.model.has_functions or "t" in formula.names(*self.model.coefficient_trees)

    @property
    def needs_autograd(self) -> bool:
        """Whether evaluating it may take torch's gradients: in a Python function, or for the slopes of the noise."""
        return bool(self._functions) or not (self.additive or self._symbolic.divergence)

    def _written(self, function: object, where: str, shapes: Sequence[Sequence[int]]) -> Written:
        """A Python function whose result for each point has one of the `shapes`. A size of −1 is free."""
        assert callable(function)
        written = Written(function, where, self.model.scope, self.example, list(self.settings))
        self._functions[where] = written
        shape = written(self.example, self.inputs(self.example, 0.0)).shape[:-1]
        if not any(len(shape) == len(s) and all(b in (a, -1) for a, b in zip(shape, s, strict=True)) for s in shapes):
            cause = f"the function gives shape {tuple(shape)} for each point"
            raise ProblemError(where, cause, f"Return shape (count, {shapes[0][0]}).")
        return written

    def _compile_stop(self, condition: formula.Node | None) -> tuple[Coefficient | None, Coefficient | None]:
        """Its level, and minus the gradient of that."""
        if (level := condition and level_of(condition)) is None:
            return None, None
        scope = self.model.scope
        return evaluator([level], scope, self.settings), typed_drift(None, level, scope, self.settings)

    def until(self, t_end: float) -> "Equation":
        """The same equation, over a shorter time."""
        other = copy(self)
        other.domain = self.domain
        other.t_end = t_end
        return other

    def with_stop(self, condition: formula.Node | None) -> "Equation":
        """The same equation, with its stop level taken from another form of the condition."""
        other = copy(self)
        other._stop_level, other._stop_descent = self._compile_stop(condition)
        return other

    def _compile_drift(self, varied: Sequence[str]) -> Coefficient:
        drift = self.model.drift
        potential = self.model.potential
        parts: list[Coefficient] = []
        if callable(drift):
            parts.append(self._written(drift, "drift", [[self.dimension]]))
            drift = None
        if callable(potential):
            parts.append(negative_gradient(self._written(potential, "potential", [[1]])))
            potential = None
        if drift is not None or potential is not None:
            parts.append(typed_drift(drift, potential, self.model.scope, varied))
        return total(parts)

    def _compile_potential(self, varied: Sequence[str]) -> Coefficient | None:
        potential = self.model.potential
        if callable(potential):
            return self._written(potential, "potential", [[1]])
        return None if potential is None else evaluator([potential], self.model.scope, varied)

    def _compile_noise(self, varied: Sequence[str]) -> tuple[Coefficient, bool, bool]:
        """The coefficient, whether it is a matrix, and whether it is known to be the same at every point."""
        noise = self.model.noise
        n = self.dimension
        scope = self.model.scope
        if not isinstance(noise, Typed):
            written = self._written(noise, self.model.noise_field, [[n], [1], [n, -1]])
            return written, written(self.example, self.inputs(self.example, 0.0)).ndim == 3, False
        flat = evaluator(noise.trees, scope, varied)
        additive = not scope.varies(*noise.trees)
        if noise.columns:
            return lambda x, inputs: flat(x, inputs).unflatten(-2, (n, -1)), True, additive
        return flat, False, additive

    def _check_tensor(self) -> None:
        """Refuse a noise that is sure to fail: an asymmetric tensor, or one with no root at the start."""
        where = self.model.noise_field
        if where == "diffusion_tensor" and self.matrix:
            a = self._noise(self.example, self.inputs(self.example, 0.0)).nan_to_num()
            if a.shape[0] != a.shape[1] or not torch.allclose(a, a.transpose(0, 1), rtol=1e-6, atol=0):
                raise ProblemError(where, "the matrix is not symmetric", "Make entry (i, j) equal entry (j, i).")
            if self.model.stratonovich and not self.additive:
                cause = "a Stratonovich equation depends on B itself, which a matrix B Bᵀ does not fix"
                raise ProblemError(where, cause, "Give noise instead.")
        if not self.additive and where == "noise":
            return
        # A tensor may be negative where no path goes, so only the start is tried, or else whether all points fail.
        start = self.model.initial
        points = self.example if start is None else self.model.domain.fold(start.centre[:, :PROBES])
        t = (self.t_end or 0) * JUST_AFTER_START
        failing = ~self.noise(points, t).variances().isfinite().all(-2)
        if failing.all() or (start is not None and failing.any()):
            error = self._diagnosis.of_noise(points, self.inputs(points, t))
            if error is not None and (self.additive or self.matrix or start is not None):
                raise error
            if self.additive:
                raise ProblemError(where, "its value is not finite", "Check its signs and its parameters.")

    def at(self, settings: Mapping[str, Tensor], initial: Initial | None = None) -> "Equation":
        """The same equation at other values of the varied parameters."""
        other = copy(self)
        other.settings = dict(settings)
        other.initial = initial or self.initial
        return other

    def _at_first_setting(self) -> "Equation":
        return self.at({name: value.flatten()[0] for name, value in self.settings.items()})

    def to(self, device: torch.device) -> "Equation":
        """The same equation for clouds on another device."""
        dtype = torch.float32 if torch.device(device).type == "mps" else torch.float64  # Apple's GPUs have no doubles
        other = self.at({name: value.to(device, dtype) for name, value in self.settings.items()})
        other.initial = self.initial and self.initial.to(torch.empty((), dtype=dtype, device=device))
        with torch.device("cpu"):  # the equation is probed there, whatever the default device is
            other.oblique = self.oblique
            other.domain = self.domain.to(device)
        return other

    def _plain_inputs(self, x: Tensor, t: Time) -> dict[str, Tensor]:
        inputs = {name: value.to(x) for name, value in self.settings.items()}
        if self.t_end is not None:
            inputs["t"] = t.to(x) if isinstance(t, Tensor) else x.new_full((), t)
        return inputs

    def averaged(self, x: Tensor, t: Time) -> dict[str, Tensor]:
        """The f of each E[f] in the coefficients, at these points."""
        return {name: function(x, self._plain_inputs(x, t)) for name, function in self._averaged.items()}

    def _means_over(self, x: Tensor, t: Time, shares: Tensor | None) -> dict[str, Tensor]:
        values = self.averaged(x, t)
        weights = 1 / max(x.shape[-1], 1) if shares is None else shares[..., None, :]
        return {name: (value * weights + 0 * x[..., :1, :]).sum(-1, keepdim=True) for name, value in values.items()}

    def inputs(self, x: Tensor, t: Time) -> dict[str, Tensor]:
        """What a coefficient reads beside the points. Unless its `means` are given, the points are the crowd."""
        means = self._means_over(x, t, None) if self.has_crowd else {name: m.to(x) for name, m in self.means.items()}
        return self._plain_inputs(x, t) | means

    def with_means(self, means: Mapping[str, Tensor]) -> "Equation":
        """The equation of one particle in a crowd that has these means."""
        other = copy(self)
        other.domain = self.domain
        other.means = dict(means)
        return other

    def among(self, x: Tensor, t: Time, shares: Tensor | None = None) -> "Equation":
        """Likewise for a crowd at these points, with these `shares` (..., count) of its mass. Given means stay."""
        return self.with_means(self._means_over(x, t, shares)) if self.has_crowd else self

    @property
    def has_crowd(self) -> bool:
        """Whether a coefficient depends on means over the population, and those are not given."""
        return bool(self._averaged) and not self.means

    def _evaluated(self, coefficient: Coefficient, x: Tensor, t: Time) -> Tensor:
        """What is 0/0 at the time 0 alone, as sin(t)/t is, gets its value from just afterwards."""
        values = coefficient(x, self.inputs(x, t))
        if self.t_end and not isinstance(t, Tensor) and t == 0 and not values.is_meta and values.isnan().any():
            return coefficient(x, self.inputs(x, JUST_AFTER_START * self.t_end))
        return values

    def drift(self, x: Tensor, t: Time = 0.0) -> Tensor:
        """b in Itô's sense, with the shape of x."""
        drift = self._evaluated(self._drift, x, t).expand_as(x)
        if self.additive or self.model.calculus == "ito":
            return drift
        term = self._stratonovich_term(x, t) if self.model.stratonovich else self.divergence(x, t)
        return drift + term / 2

    def noise(self, x: Tensor, t: Time = 0.0) -> Noise:
        values = self._evaluated(self._noise, x, t)
        squared = self.model.noise_field == "diffusion_tensor"
        if self.matrix:
            return MatrixNoise(self._root(values) if squared else values)
        values = values.sqrt() if squared else values
        return DiagonalNoise(values.expand(*values.shape[:-2], self.dimension, values.shape[-1]))

    def _root(self, tensor: Tensor) -> Tensor:
        """The square root of a diffusion tensor. That of a constant one, which is a view of one tensor, is kept."""
        if not self.additive or tensor._base is None:
            return square_root(tensor)
        source, root = self._rooted.get((tensor.device, tensor.dtype), (None, tensor))
        if source is not tensor._base:
            with torch.inference_mode(False):  # a later call may need gradients
                root = square_root(tensor)
            self._rooted[tensor.device, tensor.dtype] = tensor._base, root
        return root

    @cached_property
    def _noise_is_own(self) -> bool:
        single = self._at_first_setting()
        return slopes.is_own(lambda x: single.noise(x, (self.t_end or 0) * PROBED_TIMES[1]), self.example)

    def divergence(self, x: Tensor, t: Time = 0.0) -> Tensor:
        """∇·a, whose entry i is Σ_j ∂a_ij/∂x_j, with the shape of x."""
        if self.additive:
            return torch.zeros_like(x)
        if self._symbolic.divergence is not None:
            values = self._symbolic.divergence(x, self.inputs(x, t))
        elif self.matrix:
            values = slopes.matrix_divergence(lambda point: self.noise(point, t), x)
        else:
            values = slopes.diagonal_divergence(lambda point: self.noise(point, t), x, self._noise_is_own)
        return values.nan_to_num(0, 0, 0).expand_as(x)  # 0·∞ where a square root vanishes

    def noise_has_step(self, x: Tensor, t: float = 0.0) -> bool:
        """Whether the noise jumps between these points (dimension, count), so that the `divergence` misses a part."""
        if self.additive:
            return False
        among = self.among(x, t)
        return slopes.has_step(lambda points: among.noise(points, t), x)

    def _stratonovich_term(self, x: Tensor, t: Time) -> Tensor:
        """Σ_jk B_jk ∂B_ik/∂x_j, half of which turns a Stratonovich drift into an Itô drift."""
        if not self.matrix:
            return self.divergence(x, t) / 2
        if self._symbolic.stratonovich_term is not None:
            return self._symbolic.stratonovich_term(x, self.inputs(x, t)).nan_to_num(0, 0, 0)
        return slopes.matrix_stratonovich_term(lambda point: self.noise(point, t), x).nan_to_num(0, 0, 0)

    @property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self.model, self._drift, self._noise, self.matrix, self._functions)

    def explain_undefined(self, x: Tensor, t: Time = 0.0) -> ProblemError | None:
        """Why a coefficient is not a number at some of these points. None if all are, or if they only overflow."""
        return self._diagnosis.of_coefficients(x, self.inputs(x, t))

    @cached_property
    def oblique(self) -> bool:
        """Whether the noise ties a variable with a mirror to another. Paths then bounce along a·n, not the normal n."""
        mirrors = [wall for wall in self.domain.boundaries if wall.waves is Waves.FLAT]
        if not (self.matrix and mirrors):
            return False
        a = self.noise(self.example[:, :FEW_PROBES], (self.t_end or 0) * PROBED_TIMES[1]).tensor().nan_to_num()
        return bool((a.triu(1) + a.tril(-1))[..., self.domain.marked(mirrors)[:, 0].cpu(), :].any())

    def log_slope(self, x: Tensor) -> Tensor:
        """a⁻¹(2b − ∇·a): the gradient of the steady log-density, if the steady state carries no current."""
        noise = self.noise(x)
        push = 2 * self.drift(x) - self.divergence(x)
        if isinstance(noise, DiagonalNoise):
            return push / noise.variances()
        return torch.linalg.solve_ex(noise.tensor(), push.mT[..., None])[0][..., 0].mT

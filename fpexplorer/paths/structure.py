"""Facts about an equation that decide how it is solved. Each is found once, by trying the equation at some points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fpexplorer.problem.evaluation.equation import PROBED_TIMES, Equation
from fpexplorer.problem.stated.boundaries import Time

PROBES = 512
FAR = 2.0**20  # where a linear drift's slopes are read, so that the rounding of its constant is lost
ROUNDING = 1e-9  # of a drift's size, by which it may differ from a form that it is taken to have
CLOUD_ROUNDING = 1e-5  # likewise on a cloud, which may be in single precision
SURFACE_DIMENSIONS = 9  # beyond this, there are too many quadratic terms to look among
CURL_DIMENSIONS = 24  # beyond this, inverting a full diffusion tensor at every point costs too much
CURL_POINTS = 128
LANDINGS = 16  # of the jumps from each point, which a symmetry must keep
NUDGE = 1e-5  # in spreads, for the curl
CURL = 1e-5  # of a slope's own derivatives: differences over a NUDGE err by far less
LAP_RISE = 0.01  # of the log-density round a period, that the sum over PROBES points may leave

Symmetry = Callable[[Tensor, torch.Generator], Tensor]


def jacobian(equation: Equation, x: Tensor, t: Time, nudge: Tensor, drift: Tensor | None = None) -> Tensor:
    """∂b_i/∂x_j with shape (..., i, j, count), from differences over `nudge` that stay within the walls."""
    drift = equation.drift(x, t) if drift is None else drift
    nudge = torch.where(x + nudge > equation.domain.high, -nudge, nudge)
    columns = []
    for j in range(equation.dimension):
        nudged = x.clone()
        nudged[..., j, :] += nudge[..., j, :]
        columns.append((equation.drift(nudged, t) - drift) / nudge[..., j : j + 1, :])
    return torch.stack(columns, -2)


def linear_terms(equation: Equation, centre: Tensor, reach: Tensor, t: Time) -> tuple[Tensor, Tensor]:
    """A and c of the line A x + c that has the drift's slopes across `centre` ± `reach`, each (..., dimension, 1)."""
    steps = torch.diag_embed(reach[..., 0])
    fold = equation.model.domain.to(centre.device).fold
    ahead, behind = (equation.drift(fold(centre + side * steps), t) for side in (1, -1))
    slopes = (ahead - behind) / (2 * reach.mT)
    return slopes, equation.drift(centre, t) - slopes @ centre


@dataclass(frozen=True, eq=False)
class Surface:
    """The quantities xᵀQx + qᵀx that every path keeps, with `squares` (forms, n, n) and `slopes` (forms, n, 1)."""

    squares: Tensor
    slopes: Tensor

    def levels(self, x: Tensor) -> list[Tensor]:
        forms = zip(self.squares.to(x), self.slopes.to(x), strict=True)
        return [((square @ x + slope) * x).sum(-2, keepdim=True) for square, slope in forms]

    def projected(self, x: Tensor, levels: list[Tensor], rounds: int = 2) -> Tensor:
        """Points that are near these levels, moved onto them by Newton's method."""
        for _ in range(rounds):
            for square, slope, level in zip(self.squares.to(x), self.slopes.to(x), levels, strict=True):
                half = square @ x
                normal = 2 * half + slope
                excess = ((half + slope) * x).sum(-2, keepdim=True) - level
                x = x - normal * (excess / normal.square().sum(-2, keepdim=True)).nan_to_num(0, 0, 0)
        return x


def _by_move(moves: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """Landings in an order that does not depend on how they were listed."""
    moves, order = moves.sort(dim=0, stable=True)
    return moves.asinh(), rates.expand_as(moves).gather(0, order)  # so that the longest jumps do not hide the others


def _flipped(x: Tensor, random: torch.Generator) -> Tensor:
    return x * (2 * torch.randint(2, x[..., :1, :].shape, generator=random) - 1)


def _rolled(x: Tensor, random: torch.Generator) -> Tensor:
    n = x.shape[-2]
    shifts = torch.randint(n, x[..., :1, :].shape, generator=random)
    return x.gather(-2, (torch.arange(n)[:, None] + shifts) % n)


_MOVES: dict[Symmetry, Callable[[Tensor], Tensor]] = {_flipped: torch.neg, _rolled: lambda x: x.roll(1, -2)}


class Structure:
    """What holds for all of an equation's settings, at all times."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self._settings = max((value.numel() for value in equation.settings.values()), default=1)
        timed = equation.t_end is not None and equation.mentions_time
        self._times = [(equation.t_end or 0) * share for share in PROBED_TIMES] if timed else [0.0]

    @cached_property
    def _normals(self) -> Tensor:
        z = np.random.default_rng(0).standard_normal((self.equation.dimension, PROBES))
        return torch.as_tensor(z).expand(self._settings, -1, -1)

    @cached_property
    def _points(self) -> Tensor:
        """Inside the domain, and about as large as the start."""
        start = self.equation.initial
        size = 1.0 if start is None else float(start.centre.abs().max()) or 1.0
        return self.equation.domain.fold(size * self._normals)

    @cached_property
    def noisy(self) -> Tensor:
        """Which variables have noise of their own, with shape (dimension, 1)."""
        variances = self.equation.noise(self._points, self._times[-1]).variances()
        return (variances != 0).expand_as(self._points).any(-1, keepdim=True).any(0)

    @property
    def is_diffusion(self) -> bool:
        """Whether the drift and the diffusion are all there is to it, with no jump and no crowd."""
        return not (self.equation.jumps or self.equation.has_crowd)

    @property
    def is_elliptic(self) -> bool:
        """Whether the noise pushes in every direction, which keeps the law from growing thin."""
        return bool(self.noisy.all()) and self.equation.width >= self.equation.dimension and self.surface is None

    def is_linear_at(self, x: Tensor) -> bool:
        """Whether the drift is linear and the noise constant at these points (settings, dimension, count)."""
        origin = torch.zeros_like(x[..., :1])
        equation = self.equation.among(self._points, 0.0)
        for t in self._times:
            slopes, offset = linear_terms(equation, origin, origin + FAR, t)
            gap = (equation.drift(x, t) - slopes @ x - offset).abs()
            size = slopes.abs() @ x.abs() + offset.abs() * (1 + x.abs().sum(1, True) / FAR)
            noise = equation.noise(x, t).values
            if not ((gap <= ROUNDING * size).all() and size.isfinite().all() and (noise == noise[..., :1]).all()):
                return False
        return True

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the answer is Gaussian, as far as points of every magnitude can tell."""
        equation = self.equation
        start = equation.initial
        if equation.jumps:
            return False
        if equation.model.domain.bounded or equation.absorbs or (start is not None and start.kind != "gaussian"):
            return False
        return self.is_linear_at(self._normals * torch.logspace(9, -9, PROBES, dtype=torch.float64))

    @cached_property
    def surface(self) -> Surface | None:
        """Conserved quantities of the second degree, such as a magnet's length: 𝒜Q = 0 and Bᵀ∇Q = 0.

        An equation for a direction is often written for its own sphere alone, so that through the start is tried too.
        """
        equation = self.equation
        n = equation.dimension
        if not self.is_diffusion or not 1 < n <= SURFACE_DIMENSIONS or (not equation.matrix and self.noisy.all()):
            return None
        x = self._points[..., : PROBES // 8]
        start = equation.initial
        if (found := self._kept_at(x)) or start is None or start.kind != "gaussian" or start.width.any():
            return found
        radius = start.centre.to(x).norm(dim=-2, keepdim=True)
        return self._kept_at(radius * torch.nn.functional.normalize(x, dim=-2)) if radius.all() else None

    def _kept_at(self, x: Tensor) -> Surface | None:
        """Linear quantities need no care, since every step keeps them. Where there are any, no more is looked for."""
        equation = self.equation
        n = equation.dimension
        rows, columns = np.tril_indices(n)
        squares = torch.zeros(len(rows), n, n, dtype=torch.float64)
        squares[range(len(rows)), rows, columns] = 0.5
        squares = squares + squares.mT
        gradients = torch.cat([torch.eye(n).expand(*x.mT.shape, n), 2 * torch.einsum("kij,sjp->spki", squares, x)], 2)
        conditions = []
        for t in self._times:
            tensor = equation.noise(x, t).tensor().expand(*x.mT.shape, n)
            rates = gradients @ equation.drift(x, t).mT[..., None]
            rates[:, :, n:, 0] += torch.einsum("kij,spij->spk", squares, tensor)
            conditions.append(torch.cat([rates, gradients @ tensor], -1).mT.flatten(0, 2))
        matrix = torch.nn.functional.normalize(torch.cat(conditions), dim=1, eps=1e-300)
        units = matrix.norm(dim=0).where(matrix.any(0), 1)
        if not matrix.isfinite().all() or torch.linalg.svdvals((matrix / units)[:, :n])[-1] < ROUNDING:
            return None
        _, sizes, directions = torch.linalg.svd(matrix / units, full_matrices=False)
        forms = directions[sizes < ROUNDING**1.5] / units
        return Surface(torch.einsum("fk,kij->fij", forms[:, n:], squares), forms[:, :n, None]) if len(forms) else None

    def _commutes(self, move: Callable[[Tensor], Tensor]) -> bool:
        """Whether moving the variables in this linear way changes neither the equation, its walls nor its start."""
        equation = self.equation
        domain = equation.domain
        x = self._points
        pairs = [(move(x), domain.fold(move(x)))]
        for t in self._times:
            variances = (equation.noise(y, t).variances().expand_as(x) for y in (x, move(x)))
            pairs += [(move(equation.drift(x, t)), equation.drift(move(x), t))]
            pairs += [(move(next(variances)).abs(), next(variances))]
            for term in equation.jumps:
                here, there = (term.landings(y, equation.inputs(y, t), y.new_ones(()), LANDINGS) for y in (x, move(x)))
                pairs += zip(_by_move(move(here.moves), move(here.rates).abs()), _by_move(*there), strict=True)
        start = equation.initial
        if start is not None and not (equation.t_end is None and equation.additive and self.is_elliptic):
            if start.kind == "samples":
                return False
            pairs += [(move(start.centre), start.centre), (move(start.width).abs(), start.width)]
        bounds = torch.cat([domain.low, domain.high], 1)
        same_walls = torch.equal(move(bounds).sort().values, bounds)
        return same_walls and all(bool((a - b).abs().max() <= ROUNDING * b.abs().max()) for a, b in pairs)

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        """Random moves that leave the answer as it is: a change of every sign, and a turn of a ring of variables."""
        equation = self.equation
        kinds = {type(boundary) for boundary in equation.domain.boundaries}
        shared_noise = equation.matrix or not all(term.separate for term in equation.jumps)
        if equation.has_crowd or shared_noise or equation.absorbs or len(kinds) > 1:
            return []
        tried = [_flipped, _rolled] if equation.dimension > 1 else [_flipped]
        return [symmetry for symmetry in tried if self._commutes(_MOVES[symmetry])]

    @property
    def flips(self) -> bool:
        return _flipped in self.symmetries

    @property
    def like_sites(self) -> int:
        """The number of variables if they form a ring that may be turned, and else 1."""
        return self.equation.dimension if _rolled in self.symmetries else 1

    def _keeps_drift(self, move: Callable[[Tensor], Tensor], x: Tensor) -> bool:
        here, there = self.equation.drift(torch.stack([x, move(x)]), self._times[-1])
        return not ((move(here) - there).abs() > CLOUD_ROUNDING * there.abs().amax((-2, -1), keepdim=True)).any()

    def symmetrised(self, x: Tensor, random: torch.Generator) -> Tensor:
        """Each point after a random move of every symmetry. The law stays, and mirrored wells get even shares.

        A symmetry is given up if the cloud itself breaks it, as it does on finding a well where no probe has been.
        """
        few = x[..., : PROBES // 2]
        self.symmetries = [symmetry for symmetry in self.symmetries if self._keeps_drift(_MOVES[symmetry], few)]
        for symmetry in self.symmetries:
            x = symmetry(x, random)
        return x

    def _heat_bath_slope(self, points: Tensor) -> Callable[[Tensor], Tensor] | None:
        """For dx = M v dt and dv = (F(x) − Γv) dt + B dW.

        With K = 2a⁻¹Γ, friction and noise balance if ∇ᵥ log ρ = −Kv. The motion then keeps ρ if Mᵀ ∇ₓ log ρ = KᵀF.
        """
        equation = self.equation
        n = equation.dimension
        noisy = self.noisy[:, 0]
        if not equation.additive or equation.domain.has_walls or 2 * int(noisy.sum()) != n:
            return None

        def force(x: Tensor) -> Tensor:
            return equation.drift(x * ~self.noisy)

        x = points[None]
        response = jacobian(equation, x[..., :1] * ~self.noisy, 0.0, x.std(-1, keepdim=True))[0, :, noisy, 0]
        drift = equation.drift(x)[0]
        modelled = force(x)[0] * self.noisy + response @ points[noisy]
        if not ((drift - modelled).abs() <= ROUNDING * drift.abs().amax(1, keepdim=True)).all():
            return None
        tensor = equation.noise(x[..., :1]).tensor().reshape(n, n)[noisy][:, noisy]
        coldness = torch.linalg.solve_ex(tensor, -2 * response[noisy])[0]
        pull = torch.linalg.solve_ex(response[~noisy].T, coldness.T)[0]

        def slope(x: Tensor) -> Tensor:
            result = torch.empty_like(x)
            result[..., noisy, :] = -coldness @ x[..., noisy, :]
            result[..., ~noisy, :] = pull @ force(x)[..., noisy, :]
            return result

        return slope

    def log_slope(self, points: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The steady log-density's gradient at one setting, if it is known round the `points` (dimension, count).

        With no current it is a⁻¹(2b − ∇·a), and in a heat bath it follows from the force and the friction. Either is
        right only if it is a gradient: it has no curl, and no rise over a period.
        """
        equation = self.equation
        if (
            equation.absorbs
            or equation.domain.needs_paths
            or (equation.matrix and equation.dimension > CURL_DIMENSIONS)
        ):
            return None
        if not self.is_diffusion or equation.noise_has_step(points):
            return None
        slope = self._heat_bath_slope(points) or equation.log_slope
        x = points[:, :: 1 + points.shape[1] // CURL_POINTS]
        unit = (x - x.median(1, keepdim=True).values).abs().quantile(0.7, 1, keepdim=True)  # deaf to a stray path
        first, second = (NUDGE * unit * self._normals[0, :, k::2][:, : x.shape[1]] for k in (0, 1))
        across = [(slope(x + way) - slope(x - way)) * other for way, other in ((first, second), (second, first))]
        curl = (across[0] - across[1]).sum(0).abs() / (across[0].abs() + across[1].abs()).sum(0).clamp(min=NUDGE**2)
        if not curl.nan_to_num(1).quantile(0.9) < CURL:
            return None
        laps = torch.diag(equation.domain.period[:, 0])[equation.domain.periodic[:, 0]]
        along = (torch.arange(PROBES) + 0.5) / PROBES
        rises = [(slope(x[:, :1] + lap[:, None] * along) * lap[:, None]).sum(0).mean().abs() for lap in laps]
        return slope if all(rise < LAP_RISE for rise in rises) else None

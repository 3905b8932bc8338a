"""The warm start: a mixture whose curves, correlations and shares are read off the pilot's first clouds."""

import numpy as np
import torch
from scipy.signal import savgol_filter
from torch import Tensor

from fpexplorer.solver import clusters
from fpexplorer.solver.basis import Basis
from fpexplorer.solver.mixture import FULL_DIMENSIONS, KNOTS, Mixture, knots, widths
from fpexplorer.work import checkpoint

CLUSTERED_DIMENSIONS = 6  # above this, clusters are found along the leading principal axes
MOST_RANK = 32
LEADING_SETTINGS = 17  # a family's middle and corners
TAIL_POINTS = 6  # a curve goes on straight from where fewer points than this lie beyond it
_SMOOTHING = torch.from_numpy(savgol_filter(np.eye(KNOTS), 11, 3)).float()


def principal_axes(clouds: list[Tensor]) -> tuple[Tensor, Tensor, int]:
    """The eigenvalues (rising) and eigenvectors of the pooled covariance, and the points per cloud behind them."""
    chosen = clouds[:: max(1, len(clouds) // 4)][::-1][:4]
    pooled = torch.cat([cloud[:4].transpose(0, 1).flatten(1) for cloud in chosen], 1).clamp(-6, 6)
    values, vectors = torch.linalg.eigh(pooled @ pooled.T / pooled.shape[1])
    return values, vectors, clouds[0].shape[-1]


def _correlated_directions(values: Tensor, vectors: Tensor, count: int) -> Tensor:
    """The sum's direction, and the principal axes whose variance is beyond chance (the Marchenko-Pastur edges)."""
    n = len(values)
    reach = (2 * n / count) ** 0.5  # mirrored paths count half
    beyond = torch.maximum(values / (1 + reach) ** 2, max(1 - reach, 0) ** 2 / values.clamp(min=1e-9))
    strongest = beyond.topk(MOST_RANK - 1)
    return torch.linalg.qr(torch.cat([vectors[:, strongest.indices[strongest.values > 1.1]], torch.ones(n, 1)], 1))[0]


def _curves(y: Tensor, belongs: Tensor) -> Tensor:
    """Each component's quantiles at the knots' normal scores: (components, dimension, KNOTS) from one cloud."""
    v, mass = knots(y), belongs.sum(-1)[:, None, None]
    safe = torch.special.ndtri((TAIL_POINTS / mass).clamp(max=0.3)).abs()
    scores = torch.cat([v.clamp(-safe, safe), -safe / 1.5, safe / 1.5], -1)
    levels = (torch.special.ndtr(scores) * mass).expand(-1, len(y), -1).contiguous()
    if len(belongs) == 1:
        found = torch.from_numpy(np.sort(y.numpy())).gather(-1, levels[0].long().clamp(max=y.shape[-1] - 1))[None]
    else:
        order = torch.from_numpy(y.numpy().argsort())
        ranks = torch.searchsorted(belongs[:, order].cumsum(-1), levels).clamp(max=y.shape[-1] - 1)
        found = y.gather(-1, order).expand(len(belongs), -1, -1).gather(-1, ranks)
    curves, inner_low, inner_high = found.split([KNOTS, 1, 1], -1)
    low_slope, high_slope = (inner_low - curves[..., :1]) * 3 / safe, (curves[..., -1:] - inner_high) * 3 / safe
    return _denoised(curves + low_slope * (v + safe).clamp(max=0) + high_slope * (v - safe).clamp(min=0), mass)


def _denoised(curves: Tensor, mass: Tensor) -> Tensor:
    """Smooth the curves, or their noise would ripple the density. No knot moves by more than its sampling error."""
    v, rises = knots(curves), curves.diff()
    levels, gentlest = torch.special.ndtr(v), torch.minimum(rises[..., 1:], rises[..., :-1]) / (v[1] - v[0])
    error = (levels * (1 - levels) / mass.clamp(min=1)).sqrt() * (2 * torch.pi) ** 0.5 * (v.square() / 2).exp()
    slack = torch.nn.functional.pad(gentlest.abs(), (1, 1)) * error.clamp(max=0.1)
    return (curves @ _SMOOTHING).clamp(curves - 2 * slack, curves + 2 * slack)


def _roots(y: Tensor, belongs: Tensor, curves: Tensor, directions: Tensor | None) -> Tensor:
    """Square roots of the correlations that the Gaussian noise needs, so that the curves give the cloud's."""
    weights = (belongs / belongs.sum(-1, keepdim=True))[:, None]
    y = y.clamp(curves[..., 3:4], curves[..., -4:-3])
    y = (y - (y * weights).sum(-1, keepdim=True)) * weights.sqrt()
    y = y / y.square().sum(-1, keepdim=True).sqrt().clamp(min=1e-12)
    if directions is not None:
        y = directions.T @ y
        correlation = y @ y.mT
    else:
        # A curve that is not straight weakens correlations by its own correlation with the noise.
        v = knots(y)
        density = (-v.square() / 2).softmax(0)
        centred = curves - (curves @ density)[..., None]
        linearity = ((centred @ (density * v)) / (centred.square() @ density).sqrt()).nan_to_num(1).clamp(0.3, 1)
        kept, seen = linearity[..., None] * linearity[..., None, :], y @ y.mT
        correlation = seen / (kept + (1 - kept) * seen.square())
        correlation.diagonal(dim1=-2, dim2=-1).fill_(1)
    values, vectors = torch.linalg.eigh(correlation.double())
    roots = ((vectors * (values - 1e-6).clamp(min=0).sqrt()[..., None, :]) @ vectors.mT).float()
    return roots if directions is not None else torch.nn.functional.normalize(roots, dim=-1)


def _importance(roots: Tensor, curves: Tensor, amplitudes: Tensor) -> Tensor:
    """How much a component's shape matters at each setting: more where it is thin, and not at all where it is empty."""
    if len(roots) == 1:
        return torch.ones_like(amplitudes)
    thickness = widths(curves).amin(-1) * torch.linalg.svdvals(roots)[..., -1].clamp(min=0.05) + 1e-6
    thinness = (thickness.median(0).values / thickness).clamp(0.2, 5)
    return thinness.square() * (amplitudes.square() * amplitudes.shape[1]).clamp(1e-5, 0.5)


def _across_settings(polynomials: Tensor, table: Tensor, weights: Tensor) -> Tensor:
    """A table (settings, components, ...) as polynomial coefficients, by weighted least squares."""
    weighted = polynomials.T * (weights / weights.mean(0)).T.double()[:, None]
    ridge = 1e-4 * torch.diag(torch.arange(polynomials.shape[1]) > 0)
    fit = torch.linalg.solve(weighted @ polynomials + ridge, weighted).float()
    return torch.einsum("jts,sj...->tj...", fit, table).contiguous()


def plain_mixture(basis: Basis, dimension: int, components: int, random: torch.Generator) -> Mixture:
    """A mixture that gives standard normal noise."""
    network = Mixture(
        dimension, components, dimension if dimension <= FULL_DIMENSIONS else 1, basis.table_size, basis.feature_size
    )
    network.reset(random)
    network.directions.fill_(dimension**-0.5)
    network.roots[:: basis.terms] = torch.eye(network.roots.shape[-1])
    network.curves[:: basis.terms] = knots(network.curves)
    network.amplitudes[:: basis.terms] = 1
    return network


def fit_mixture(
    clouds: list[Tensor], basis: Basis, settings: np.ndarray, components: int, random: torch.Generator
) -> Mixture:
    """`clouds` holds a standardised cloud (settings, dimension, count) per time node."""
    n = clouds[0].shape[1]
    values, vectors, count = principal_axes(clouds)
    directions = _correlated_directions(values, vectors, count) if n > FULL_DIMENSIONS else None
    view = vectors[:, -CLUSTERED_DIMENSIONS:].T if n > CLUSTERED_DIMENSIONS else torch.eye(n)
    polynomials = torch.from_numpy(basis.polynomials(settings))
    centres, tables = None, []
    for cloud in clouds[::-1]:  # the last cloud has the most structure, so the centres are placed there
        seen = view @ (2 * (cloud / 2).asinh())
        if len(cloud) > 1:  # wells stay put in the cloud's extent as their shares change, but not around its mean
            low, high = seen.quantile(torch.tensor([0.01, 0.99]), -1, keepdim=True)
            seen = (2 * seen - low - high) / (high - low).clamp(min=1e-3) * 2
        if centres is None:
            sharpest, centres = clusters.tightest(seen[:LEADING_SETTINGS], components, random)
        centres = clusters.move_centres(centres, seen[sharpest], 3)
        parts = []
        for y, points in zip(cloud, seen, strict=True):
            checkpoint()
            belongs = clusters.responsibilities(clusters.move_centres(centres, points, len(cloud) > 1), points)
            curves = _curves(y, belongs)
            parts.append((_roots(y, belongs, curves, directions), curves, belongs.mean(-1).sqrt()))
        roots, curves, amplitudes = (torch.stack(part) for part in zip(*parts, strict=True))
        weighted = [
            _across_settings(polynomials, table, _importance(roots, curves, amplitudes)) for table in (roots, curves)
        ]
        tables.append([*weighted, _across_settings(polynomials, amplitudes, torch.ones_like(amplitudes))])
    network = Mixture(
        n, components, n if directions is None else directions.shape[1], basis.table_size, basis.feature_size
    )
    network.reset(random)
    network.roots, network.curves, network.amplitudes = (torch.cat(part[::-1]) for part in zip(*tables, strict=True))
    if directions is not None:
        network.directions = directions.contiguous()
    return network


def find_hull(x: Tensor) -> Tensor:
    """Rows (c, d) such that c·x = d for all points, of shape (dimension, count). Fixed variables need no row."""
    spread, centre = torch.std_mean(x, -1, keepdim=True)
    moving = (spread > 1e-9 * centre.abs())[:, 0]
    if len(x) > FULL_DIMENSIONS or moving.sum() < 2:
        return x.new_zeros(0, len(x) + 1)
    values, vectors = torch.linalg.eigh(torch.corrcoef(x[moving]))
    normals = x.new_zeros(int((values < 1e-9).sum()), len(x))
    normals[:, moving] = vectors[:, values < 1e-9].T / spread[moving].T
    return torch.cat([normals, normals @ centre], 1)

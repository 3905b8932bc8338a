"""The mixture under Newton's steps: how its components start, move, and stay in sight of the waves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.mixture import Mixture, pairs_of, widest_allowed

COMPONENTS = {1: 24, 2: 56}
LARGEST_MOVE = 0.7  # of a component in one iteration: in its own widths, or in the logarithms of its size and share
LIGHTEST = -30.0  # the logarithm of the smallest share
COARSEST_SPACING = 1.4  # of the points, over a component's width: a thinner one is widened
WIDEST = 1.2  # a component's width over the whole cloud's
TAIL_WIDTH = 0.25  # or over its distance from the mean, in a logarithm, whose tails are exponential
UNSEEN_SHARE = 1e-6  # a lighter component is kept at least half as wide as usual, so that it makes no spike in a tail
FAINT = 1e-3  # a component's peak over the highest one
IDLE = {1: 1e-9, 2: 1e-6}  # a component with a smaller share is moved to where it is of use


def moved(mixture: Mixture, change: Tensor, share: float = 1.0) -> Mixture:
    """After this share of a change (settings, components, weights) along `Quadrature.tangents`."""
    n = mixture.dimension
    change = share * change * (LARGEST_MOVE / change.norm(dim=-1, keepdim=True)).clamp(max=1)
    growth, shift, stretch = change.tensor_split([1, 1 + n], -1)
    lower = torch.zeros_like(mixture.roots)
    for row, column, entry in zip(*pairs_of(n), stretch.unbind(-1), strict=True):
        lower[..., row, column] = (entry * 0.5**0.5).exp() if row == column else entry
    log_weights = mixture.log_weights + growth[..., 0]
    log_weights = log_weights.maximum(log_weights.logsumexp(-1, keepdim=True) + LIGHTEST)
    return Mixture(log_weights, mixture.means + mixture.roots @ shift[..., None], mixture.roots @ lower)


def thinness(mixture: Mixture, spacing: Tensor) -> Tensor:
    """The spacing over each component's width, in the variable where that is largest."""
    return (mixture.inverse_roots * spacing.mT[:, None]).square().sum(-2, True).amax(-1, True).sqrt()


def blurred(mixture: Mixture, spacing: Tensor) -> Mixture:
    """With no component too thin for points that lie this far apart."""
    thin = thinness(mixture, spacing)
    if (too_thin := thin > COARSEST_SPACING).any():
        missing = 1 - (COARSEST_SPACING / thin).square()
        blur = torch.diag_embed(spacing[..., 0] / COARSEST_SPACING)[:, None].square() * missing
        widened = torch.linalg.cholesky_ex(mixture.roots @ mixture.roots.mT + blur * too_thin)[0]
        mixture = replace(mixture, roots=widened)
    return mixture


def resolved(mixture: Mixture, spacing: Tensor, chart: Chart) -> Mixture:
    """With no component too thin for the points to see, or too wide for the folds or the cloud."""
    if (light := (mixture.shares < UNSEEN_SHARE)[..., None, None]).any():
        usual = mixture.usual_root.norm(dim=-1, keepdim=True)[:, None]
        mixture = replace(mixture, roots=mixture.roots * (usual / 2 / mixture.widths).clamp(min=1).where(light, 1))
    mixture = blurred(mixture, spacing)
    mean, spread = (part[:, None] for part in mixture.moments())
    in_tail = TAIL_WIDTH * (mixture.means - mean).abs() * chart.logarithmic
    return mixture.narrowed(widest_allowed(chart).minimum((WIDEST * spread).maximum(in_tail)))


def revived(mixture: Mixture) -> Mixture | None:
    """None if no component is idle."""
    return mixture.recycled(IDLE[mixture.dimension])


def without_faint_parts(mixture: Mixture) -> Mixture:
    """With the faint components idle. A law that contracts leaves them behind, where no wave objects to them."""
    faint = mixture.log_peaks < mixture.log_peaks.amax(-1, keepdim=True) + math.log(FAINT)
    return replace(mixture, log_weights=mixture.shares.log().masked_fill(faint, LIGHTEST))


def split_gaussian(components: int, dimension: int) -> Mixture:
    """Components on an even lattice that add up to the standard normal law."""
    index = torch.arange(components, dtype=torch.float64)
    if dimension == 1:
        places = (4.8 * (2 * index / (components - 1) - 1))[:, None]
        spacing = 9.6 / (components - 1)
    else:
        angles = 2 * torch.pi * index * (3 - 5**0.5) / 2
        places = 3.3 * ((index + 0.5) / components).sqrt()[:, None] * torch.stack([angles.cos(), angles.sin()], 1)
        spacing = 3.3 * math.sqrt(math.pi / components)
    width = 0.7 * spacing if dimension > 1 else spacing
    log_weights = (-places.square().sum(1) / (2 * (1 - width**2))).log_softmax(0)
    roots = width * torch.eye(dimension, dtype=torch.float64).repeat(1, components, 1, 1)
    return Mixture(log_weights[None], places[None, ..., None], roots)

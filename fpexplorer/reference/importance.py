"""Integrals of a known log-density in a few dimensions, by importance sampling from a Gaussian on each k-means cell."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special

from fpexplorer.errors import ProblemError
from fpexplorer.paths import cells
from fpexplorer.reference.hamiltonian import Chains
from fpexplorer.reference.laws import Function, Mean, cloud_size, even_uniforms, weighted_mean
from fpexplorer.work import found_once

CELLS = 24
POINTS = 2**18
WIDTHS = (1.4, 3.5)  # of each Gaussian, against its cell's own; the wide one covers the tails
WIDE_SHARE = 0.2
LEAST_EFFECTIVE_SIZE = 50_000


@dataclass(frozen=True, eq=False)
class WeightedLaw:
    """Sobol `points` with `weights` that sum to 1. `heights` is the normalised density."""

    points: np.ndarray
    weights: np.ndarray
    heights: Function

    @property
    def effective_size(self) -> float:
        return float(1 / np.square(self.weights).sum())

    @found_once
    def _cloud(self) -> np.ndarray:
        order = self.points[:, 0].argsort()
        picks = np.searchsorted(self.weights[order].cumsum(), even_uniforms(1, cloud_size(1))[:, 0])
        return self.points[order[picks.clip(max=len(order) - 1)]]

    def cloud(self, count: int) -> np.ndarray:
        return self._cloud[:count]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.choice(self.points, count, p=self.weights)

    def mean(self, function: Function) -> Mean:
        values = np.zeros(len(self.points))
        try:
            values[self.weights > 0] = function(self.points[self.weights > 0])
        except ProblemError:  # the formula is undefined far out, where the law has next to no mass
            return weighted_mean(function(self._cloud), np.ones(len(self._cloud)))
        return weighted_mean(values, self.weights)

    def density(self, points: np.ndarray) -> np.ndarray | None:
        return self.heights(points)


def importance_law(chains: Chains) -> WeightedLaw | None:
    """The chains need only visit every well: the weights set the shares. None if the weights are too uneven."""
    n = len(chains.x)
    spread, centre = torch.std_mean(chains.x, 1, keepdim=True)
    y = (chains.x - centre) / spread
    homes = cells.nearest(cells.find_centres(y, torch.ones_like(y[0]), CELLS, 8, chains.random), y)
    groups = [y[:, homes == cell] for cell in range(CELLS) if (homes == cell).sum() > 4 * n]
    means = torch.stack([group.mean(1, keepdim=True) for group in groups])
    roots = torch.linalg.cholesky(torch.stack([group.cov() + 1e-12 * torch.eye(n) for group in groups]))
    shares = torch.tensor([group.shape[1] ** 0.5 for group in groups], dtype=torch.float64)
    shares /= shares.sum()

    u = torch.from_numpy(even_uniforms.__wrapped__(n + 2, POINTS).T)
    picks = torch.searchsorted(shares.cumsum(0)[:-1], u[0].contiguous())
    z = torch.special.ndtri(u[2:]) * torch.where(u[1] < WIDE_SHARE, WIDTHS[1], WIDTHS[0]).double()
    y = (means[picks, :, 0] + (roots[picks] * z.T[:, None]).sum(-1)).T.contiguous()
    proposal = torch.zeros(POINTS, dtype=torch.float64)
    for mean, root, share in zip(means, roots, shares, strict=True):
        squares = (root.inverse() @ (y - mean)).square_().sum(0).float()
        for width, part in zip(WIDTHS, (1 - WIDE_SHARE, WIDE_SHARE), strict=True):
            scale = float(share * part / root.diagonal().prod() / (width * (2 * np.pi) ** 0.5) ** n)
            proposal.add_((squares / (-2 * width**2)).clamp_(min=-80).exp_(), alpha=scale)

    def log_heights(points: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(points.T)
        return chains.target.height(x).masked_fill(~chains.equation.domain.contains(x), -torch.inf).numpy()

    points = (centre + spread * y).T.numpy()
    logs = log_heights(points) - (proposal / spread.prod()).log().numpy()
    total = special.logsumexp(logs)
    law = WeightedLaw(points, np.exp(logs - total), lambda x: np.exp(log_heights(x) - total) * POINTS)
    return law if law.effective_size > LEAST_EFFECTIVE_SIZE else None

"""How well paths mix: whether they have forgotten an earlier time, and how many independent points they are worth."""

from typing import NamedTuple

import torch
from torch import Tensor

from fpexplorer.problem.stated.domain import Domain

FORGOTTEN = 0.14  # the correlation with the later half of a run, below which the whole run keeps 3% of its start
MAIN_FEATURES = 6
MEASURED_PATHS = 512  # from which the effective size is estimated
SPANS = 6  # of a run, each long enough to have nearly forgotten the one before
BEYOND_CHANCE = 4.0  # times its usual size: the variance of so many spans' means exceeds that once in a thousand


def _with_pooled(odd: Tensor, even: Tensor) -> Tensor:
    """Both sets of features, and some of all variables together, which see such things as the walls in a field."""
    if odd.shape[-2] < 3:
        return torch.cat([odd, even], -2)
    pooled = [odd.mean(-2).square(), even.mean(-2), (odd * odd.roll(1, -2)).mean(-2)]
    return torch.cat([odd, even, torch.stack(pooled, -2)], -2)


def _features(x: Tensor, centre: Tensor, unit: Tensor, domain: Domain) -> Tensor:
    """An odd and an even bounded function of each variable, in which a slow mode would show."""
    y = (x - centre) / unit
    odd = (y / 2).tanh()
    even = (-y.square() / 2).exp()
    if domain.has_periods:
        turn = (x - centre) * (2 * torch.pi / domain.period)
        odd = torch.where(domain.periodic, turn.sin(), odd)
        even = torch.where(domain.periodic, turn.cos(), even)
    features = _with_pooled(odd, even)
    return features - features.mean(-1, keepdim=True)


def has_forgotten(before: Tensor, looks: Tensor, centre: Tensor, unit: Tensor, domain: Domain) -> Tensor:
    """For each setting, whether the cloud `before` says next to nothing of each path's mean over the later `looks`.

    That is tried for the features one by one, and for every combination of the main ones.
    """
    old = _features(before, centre, unit, domain)
    later = _features(looks, centre, unit, domain)
    new = later.mean(0)
    count = old.shape[-1]
    single = (old * new).mean(-1) / (old.std(-1) * later[-1].std(-1) + 1e-6)
    both = torch.cat([old[..., :MEASURED_PATHS], later[-1, ..., :MEASURED_PATHS]], -1)
    main = torch.linalg.svd(both, full_matrices=False)[0][..., :MAIN_FEATURES].mT

    def white(features: Tensor, like: Tensor) -> Tensor:
        covariance = (main @ like) @ (main @ like).mT / count + 1e-6 * torch.eye(main.shape[-2])
        return torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), main @ features, upper=False)

    joint = torch.linalg.matrix_norm(white(old, old) @ white(new, later[-1]).mT / count, 2)
    chance = (main.shape[-2] / count) ** 0.5
    return torch.maximum(single.abs().amax(-1), joint) < FORGOTTEN + chance


def bounded_features(snapshots: Tensor) -> Tensor:
    """An odd and an even function of each variable of snapshots (times, ..., dimension, paths), whatever its units."""
    low, middle, high = snapshots[-1].quantile(snapshots.new_tensor([0.1, 0.5, 0.9]), -1, keepdim=True)
    odds = ((x - middle).mul_(2 / (high - low)).float().nan_to_num_().tanh_() for x in snapshots)  # within the cache
    return torch.stack([_with_pooled(odd, odd.square()) for odd in odds])


class Snapshots(NamedTuple):
    """Clouds `x` (times, settings, dimension, paths), as noisy as `effective_size` independent points."""

    x: Tensor
    effective_size: float

    @classmethod
    def of(cls, x: Tensor, related: bool = False) -> "Snapshots":
        """The effective size is paths · Var f / Var(a path's mean of f), for the worst of the `bounded_features`.

        Paths may also err together, which only the cloud's means over time show: survivors are `related` by their
        ancestors, and a cloud on a limit cycle may still go round in a bunch.
        """
        features = bounded_features(x)
        few = features[..., : None if related else MEASURED_PATHS]
        variances = (few - few.mean((0, -1), keepdim=True)).square_().mean((0, -1))
        effective_sizes = x.shape[-1] * (variances / few.mean(0).var(-1)).clamp(max=len(x))
        spans = torch.stack([part.mean(0) for part in features.mean(-1).tensor_split(min(SPANS, len(x)))])
        effective_sizes = effective_sizes.fmin(
            (1 if related else BEYOND_CHANCE) * len(spans) * variances / spans.var(0)
        )
        return cls(x, float(effective_sizes.nan_to_num(x[:, 0, 0].numel()).amin(-1).median()))

    @property
    def by_path(self) -> Tensor:
        """As one cloud in which each path's points stand together, so that two parts of it share no path."""
        return self.x.permute(1, 2, 3, 0).flatten(2)

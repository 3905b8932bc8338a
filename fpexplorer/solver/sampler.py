"""A trained network with the units that turn its output into samples. Samplers run on the CPU."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from fpexplorer.solver.basis import Basis
from fpexplorer.solver.flow import Flow
from fpexplorer.solver.layers import frozen_copy
from fpexplorer.solver.mixture import Mixture

GROUPS = (32, 128)  # samples of one component that pass through the network together, in a small and a large draw
LOOKUP = 512
CHUNK_VALUES = 2**20  # hidden or output values at a time


def _labels(picks: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The component of each uniform number. A table answers for most, which is far faster than a search."""
    edges, cells = shares.cumsum()[:-1], (picks * LOOKUP).astype(np.int16)
    table = np.searchsorted(edges, np.arange(LOOKUP + 2) / LOOKUP, "right").astype(np.uint8)
    labels, unsure = table.take(cells), np.flatnonzero((table[1:] != table[:-1]).take(cells))
    labels[unsure] = np.searchsorted(edges, picks[unsure], "right")
    return labels


class Sampler(Protocol):
    @property
    def noise_width(self) -> int: ...

    def push(self, z: Tensor, picks: Tensor, start: Tensor | None, time: float, setting: np.ndarray) -> Tensor:
        """Points (dimension, count), not yet folded into the domain.

        They are made from Gaussian noise z (noise_width, count) and uniform `picks` (count,). `time` is a fraction
        of t_end, and `start` holds draws from the initial law, for a sampler that `needs_start`.
        """

    @property
    def needs_start(self) -> bool: ...

    @property
    def network(self) -> nn.Module: ...


def count_weights(sampler: Sampler) -> int:
    return sum(weight.numel() for weight in sampler.network.parameters())


@dataclass(frozen=True, eq=False)
class Frame:
    """Tables of the centre and the unit, with shape (basis, dimension), in double precision.

    The unit is a polynomial in its logarithm across settings, and a spline in itself through time: it may start at 0.
    """

    basis: Basis
    centre: Tensor
    log_unit: Tensor

    def at(self, times: np.ndarray, settings: np.ndarray) -> tuple[Tensor, Tensor]:
        """The centre and the unit for each pair of time and setting, with shape (pairs, dimension, 1)."""
        polynomials = torch.from_numpy(self.basis.polynomials(settings))
        through = torch.from_numpy(self.basis.time_weights(times))
        centre, log_unit = (
            polynomials @ table.unflatten(0, (-1, self.basis.terms)) for table in (self.centre, self.log_unit)
        )
        centre, unit = ((through @ part.flatten(1)).reshape(-1, part.shape[-1], 1) for part in (centre, log_unit.exp()))
        return centre, unit.abs()

    def on(self, basis: Basis) -> "Frame":
        """The frame of a single setting, at other time nodes."""
        centre, unit = self.at(basis.times, np.zeros((1, 0)))
        return Frame(basis, centre[..., 0], unit[..., 0].clamp(min=1e-100).log())

    def towards(self, other: "Frame", share: float) -> "Frame":
        return Frame(self.basis, self.centre.lerp(other.centre, share), self.log_unit.lerp(other.log_unit, share))


@dataclass(frozen=True, eq=False)
class TunedSampler:
    """`hull` holds rows (c, d) for which every sample keeps c·x = d, such as a conserved sum."""

    frame: Frame
    network: Mixture | Flow
    hull: Tensor
    needs_start = False

    @property
    def noise_width(self) -> int:
        return self.network.dimension

    def frozen(self) -> "TunedSampler":
        return replace(self, network=frozen_copy(self.network))

    def weights(self, times: np.ndarray, settings: np.ndarray) -> tuple[Tensor, Tensor]:
        tables, features = self.frame.basis.weights(times, settings)
        return torch.from_numpy(tables).float(), torch.from_numpy(features).float()

    @torch.no_grad()
    def push(self, z: Tensor, picks: Tensor, start: Tensor | None, time: float, setting: np.ndarray) -> Tensor:
        node = np.array([time]), setting[None]
        components, (n, count) = self.network.at(*self.weights(*node)), z.shape
        labels = _labels(picks.numpy(), components.shares[0].numpy())
        # Sort the samples by component, and pad each component to whole groups.
        counts = np.bincount(labels, minlength=self.network.components)
        group = GROUPS[count > 256 * len(counts)]
        groups = -(-counts // group)
        slots = np.empty(count, dtype=np.int64)
        padding = np.cumsum(groups * group - counts) - (groups * group - counts)
        slots[labels.argsort(kind="stable")] = np.arange(count) + np.repeat(padding, counts)
        index = torch.from_numpy(slots).expand(n, -1)
        padded = z.new_zeros(n, groups.sum() * group).scatter_(1, index, z).view(n, -1, group).transpose(0, 1)
        owners = torch.from_numpy(np.repeat(np.arange(len(groups)), groups))
        size = max(1, CHUNK_VALUES // group // max(32, n))
        parts = [
            components.push(part[None], own)[0]
            for part, own in zip(padded.split(size), owners.split(size), strict=True)
        ]
        y = torch.cat(parts).transpose(0, 1).flatten(1).gather(1, index)
        centre, unit = self.frame.at(*node)
        return self._onto_hull(torch.addcmul(centre[0], unit[0], y.double()), unit[0])

    def _onto_hull(self, x: Tensor, unit: Tensor) -> Tensor:
        if not len(self.hull):
            return x
        normals, offsets = self.hull[:, :-1], self.hull[:, -1:]
        return x - unit * (torch.linalg.pinv(normals * unit.T) @ (normals @ x - offsets))

"""A last layer that gives the sampler the equation's own symmetries.

A network draws the sites of a ring in one order, so it errs most where the ring closes. This layer turns each sample
round the ring, and changes its signs, at random. The true law stays as it is, and the error is spread thin. The density
is the mean of the network's over all these moves, so it is still exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

MOST_TURNS = 32  # since each is one more pass of the network for a density


@dataclass(frozen=True, eq=False)
class Orbit:
    """Each row of `moves` holds a sign, and the number of sites by which the variables are turned."""

    moves: Tensor

    @classmethod
    def of(cls, flips: bool, sites: int) -> "Orbit | None":
        """For a ring of so many like `sites`. None if nothing would move."""
        turns = min(sites, MOST_TURNS)
        moves = list(product((1, -1) if flips else (1,), (k * sites // turns for k in range(turns))))
        return cls(torch.tensor(moves, device="cpu")) if len(moves) > 1 else None

    def _moved(self, x: Tensor, picks: Tensor, way: int) -> Tensor:
        """Points (..., dimension, count), each after the move that its uniform pick chooses, or after its inverse."""
        n = x.shape[-2]
        signs, turns = self.moves[(picks * len(self.moves)).long().clamp(max=len(self.moves) - 1)].T
        return signs * x.gather(-2, ((torch.arange(n)[:, None] - way * turns) % n).expand_as(x))

    def push(self, inner: Callable[[Tensor, Tensor], Tensor], dimension: int, z: Tensor, picks: Tensor) -> Tensor:
        """The noise is first moved back, so that each variable still follows its own noise."""
        noise = self._moved(z.unflatten(0, (-1, dimension)), picks, -1).flatten(0, 1)
        return self._moved(inner(noise, picks), picks, 1)

    def origins(self, x: Tensor) -> list[Tensor]:
        """For each move, the points that it takes to x."""
        return [sign * x.roll(-turn, 0) for sign, turn in self.moves.tolist()]

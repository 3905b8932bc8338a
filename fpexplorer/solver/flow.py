"""An invertible network, whose density is exact: RealNVP, or a monotone spline in one dimension."""

import math
import threading

import torch
import zuko
from torch import Tensor, nn

from fpexplorer.solver.layers import initialise

COUPLINGS = 6
HIDDEN = (48, 48)
SPLINE_BINS = 24

_building = threading.Lock()


class Flow(nn.Module):
    """It has a Mixture's interface, with a single component. `features` is the size of the Basis."""

    components = 1

    def __init__(self, dimension: int, features: int) -> None:
        super().__init__()
        self.shape: dict[str, int] = {}
        self.dimension = dimension
        with _building, torch.random.fork_rng(devices=[]):  # zuko draws weights from the global generator
            if dimension == 1:
                self.flow = zuko.flows.NSF(1, features, bins=SPLINE_BINS, transforms=2, hidden_features=HIDDEN)
            else:
                self.flow = zuko.flows.RealNVP(
                    dimension, features, COUPLINGS, hidden_features=HIDDEN, activation=nn.SiLU
                )

    def reset(self, random: torch.Generator) -> None:
        """Start close to the identity."""
        initialise(self, random)
        with torch.no_grad():
            for coupling in self.flow.transform.transforms:
                for weight in coupling.hyper[-1].parameters():
                    weight.mul_(0.1)

    def at(self, tables: Tensor, features: Tensor) -> "Bijection":
        return Bijection(self, features)


class Bijection:
    """A Flow at fixed nodes. Sampling runs zuko's fast direction, and the density its inverse."""

    def __init__(self, network: Flow, features: Tensor) -> None:
        self._transform = network.flow.transform(features[:, None, None])
        self.shares = features.new_ones(len(features), 1)

    def push(self, z: Tensor, components: Tensor | slice = slice(None)) -> Tensor:
        return self._transform(z.mT).mT

    def log_density(self, y: Tensor) -> Tensor:
        """At standardised points of shape (count, dimension), for a single node."""
        z, log_slope = self._transform.inv.call_and_ladj(y[None, None])
        return (log_slope - (z.square() + math.log(2 * math.pi)).sum(-1) / 2)[0, 0]

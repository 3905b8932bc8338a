"""The linear algebra of one Newton iteration: the least change of a mixture's weights that would silence the waves."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fpexplorer.solver.networks.mixture import Mixture

ROUNDING = 1e-6  # of a component's width


@dataclass(frozen=True, eq=False)
class Linearised:
    """The `responses` of the whitened misfits to the weights, with shape (settings, functions, components, weights).

    A weight is measured in its component's own `information`, so a light one in the tail moves as freely as a heavy
    one. `damping` is Levenberg and Marquardt's, for each setting.
    """

    responses: Tensor
    information: Tensor
    damping: Tensor

    def change(self, misfits: Tensor, free: Tensor | None = None) -> Tensor:
        """With shape (settings, components, weights). Only the `free` weights move."""
        jacobian = (self.responses if free is None else self.responses * free[:, None]).flatten(2)
        normal = (jacobian @ jacobian.mT).double()
        normal.diagonal(dim1=-2, dim2=-1).add_(self.damping[:, None])
        multipliers = torch.cholesky_solve(misfits, torch.linalg.cholesky_ex(normal)[0])
        change = (jacobian.mT.double() @ multipliers).view_as(self.responses[:, 0]) / self.information
        return change.nan_to_num(0, 0, 0)


def free_weights(wanted: Mixture, allowed: Mixture) -> Tensor:
    """All but those of the widths that were not allowed to become as wanted."""
    n = wanted.dimension
    held = ((allowed.roots - wanted.roots).abs() > ROUNDING * wanted.widths).flatten(2).any(-1, keepdim=True)
    of_widths = torch.arange((n + 1) * (n + 2) // 2) > n  # they come after those of the share and the mean
    return ~(held & of_widths)

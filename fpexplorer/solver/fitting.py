"""One step of the tuned method: draw samples, let the adversary object, and descend. It stays on the device."""

import torch
from torch import Tensor

from fpexplorer.solver.lattice import lattice, shifted_noise
from fpexplorer.solver.pilot import Pilot
from fpexplorer.solver.sampler import TunedSampler
from fpexplorer.solver.targets import Targets, objection

HALF_BATCH = 480  # samples per node, in each half of a batch
NODES_PER_STEP = 4


class Fitting:
    def __init__(
        self, sampler: TunedSampler, pilot: Pilot, device: torch.device, random: torch.Generator | None
    ) -> None:
        self.network, self.device, self.random = sampler.network.to(device).requires_grad_(), device, random
        n, nodes = self.network.dimension, (pilot.times, pilot.span.settings)
        fitted = slice(pilot.settings if len(pilot.times) > 1 else 0, None)  # time 0 is given
        self.tables, self.features = (weights[fitted].to(device) for weights in sampler.weights(*nodes))
        self.chart = pilot.chart[torch.arange(len(pilot.centre))[fitted]].to(device)
        self.batch = min(len(self.tables), NODES_PER_STEP if n <= 32 else NODES_PER_STEP // 2)
        self.points = lattice(n, HALF_BATCH // self.network.components // min(self.batch, 2)).to(device)
        self.optimiser = torch.optim.Adam(
            self.network.parameters(), betas=(0.9, 0.99), eps=1e-10, fused=device.type in ("cpu", "cuda") or None
        )

    def step(self, targets: Targets, rate: float) -> Tensor:
        """Returns the loss."""
        total, groups = len(self.tables), self.network.components
        strata = torch.arange(self.batch, device=self.device) + torch.rand(
            self.batch, generator=self.random, device=self.device
        )
        nodes = (strata * (total / self.batch)).long().clamp(max=total - 1)
        components, chart = self.network.at(self.tables[nodes], self.features[nodes]), self.chart[nodes]
        z = shifted_noise(self.points, self.batch * groups, self.random).unflatten(0, (self.batch, groups))
        y = components.push(z).unflatten(-1, (2, -1)).permute(0, 2, 3, 1, 4).flatten(2)  # (nodes, dimension, samples)
        y = chart.fold(y)
        count = self.points.shape[1]
        weights = (components.shares / count)[..., None].expand(-1, -1, count).flatten(1)
        targets = targets[nodes]
        loss, descent = objection(targets, targets.waves.phases(chart(y)), weights)
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.zero_grad()
        descent.backward()
        self.optimiser.step()
        return loss

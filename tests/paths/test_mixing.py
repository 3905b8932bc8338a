"""How much simulated paths are worth."""

import torch

import fpexplorer as fp
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.mixing import Snapshots

PATHS = 4096


def going_round(phases):
    """Snapshots of paths on a circle, over one lap and a half."""
    angles = torch.linspace(0, 3 * torch.pi, 36, dtype=torch.float64)[:, None] + phases
    return torch.stack([angles.cos(), angles.sin()], 1)[:, None]


def test_paths_that_go_round_in_a_bunch_are_worth_little():
    phases = 2 * torch.pi * torch.rand(PATHS, generator=torch.Generator().manual_seed(0))
    assert Snapshots.of(going_round(phases)).effective_size > PATHS
    assert Snapshots.of(going_round(phases + 0.3 * phases.sin())).effective_size < PATHS


def test_an_evolutions_noise_spreads_the_cloud_and_leaves_its_mean():
    equation = fp.Problem("dx = dW; x(0) = 0; 0 < t < 1").equation
    ensemble = Ensemble(equation, torch.zeros(1, 1, PATHS, dtype=torch.float64), torch.Generator().manual_seed(0))
    for _ in range(10):
        ensemble.step(0.1)
    assert abs(ensemble.x.mean()) < 1e-12
    assert abs(ensemble.x.var() - 1) < 0.07

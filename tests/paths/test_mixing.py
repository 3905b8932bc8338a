"""How much simulated paths are worth."""

import torch

import fpexplorer as fp
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.mixing import Snapshots
from fpexplorer.paths.settling import SteadyEnsemble

PATHS = 4096


def going_round(phases):
    """Snapshots of paths on a circle, over one lap and a half."""
    angles = torch.linspace(0, 3 * torch.pi, 36, dtype=torch.float64)[:, None] + phases
    return torch.stack([angles.cos(), angles.sin()], 1)[:, None]


def test_paths_that_go_round_in_a_bunch_are_worth_little():
    phases = 2 * torch.pi * torch.rand(PATHS, generator=torch.Generator().manual_seed(0))
    assert Snapshots.of(going_round(phases)).effective_size > PATHS
    assert Snapshots.of(going_round(phases + 0.3 * phases.sin())).effective_size < PATHS


def test_a_bunch_on_a_quiet_limit_cycle_is_spread_round_it():
    """The noise alone would take a million laps."""
    clock = fp.Problem("dx = (x - 3y - x(x^2 + y^2)) dt + 0.001 dW1; dy = (3x + y - y(x^2 + y^2)) dt + 0.001 dW2")
    x = torch.tensor([1.0, 0]).double()[None, :, None].repeat(1, 1, 1024)
    ensemble = SteadyEnsemble(clock.equation, x, torch.Generator().manual_seed(0))
    assert ensemble.settle(2048)
    assert ensemble.x.mean(-1).norm() < 0.15


def test_an_evolutions_noise_spreads_the_cloud_and_leaves_its_mean():
    equation = fp.Problem("dx = dW; x(0) = 0; 0 < t < 1").equation
    ensemble = Ensemble(equation, torch.zeros(1, 1, PATHS, dtype=torch.float64), torch.Generator().manual_seed(0))
    for _ in range(10):
        ensemble.step(0.1)
    assert abs(ensemble.x.mean()) < 1e-12
    assert abs(ensemble.x.var() - 1) < 0.07

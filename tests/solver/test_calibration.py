"""The last corrections of a network, on a law of independent Gaussians that it has been given too wide."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.settings import Settings
from fpexplorer.solver.networks.frame import Frame
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.tuned import agreement, likelihood
from fpexplorer.solver.tuned.calibration import calibrated
from fpexplorer.solver.tuned.task import Cloud, Task

SITES = 12
TIMES = [0.25, 0.5, 0.75, 1.0]


def corrected(**keys):
    """Samples before and after, at a time for which no cloud was given. The excess width grows to 5% at the end."""
    problem = fp.Problem(dimension=SITES, drift="-x", noise=1, t_end=1, initial={"mean": 0}, **keys)
    task = Task.of(ParameterGrid(problem, ()), Settings(), torch.device("cpu"))
    frame = Frame(torch.zeros(1, SITES, 1).double(), torch.eye(SITES).double()[None])
    nodes = likelihood.frame_nodes(task, dict.fromkeys(TIMES, frame), [Cloud(t, None, 0) for t in TIMES])
    right = task.sampler(nodes, network=likelihood.plain(task))
    picks = torch.zeros(40_000)
    noise = torch.randn(right.noise_width, len(picks), generator=task.random)
    x = right.push(noise, picks, None, 1.0, np.zeros(0))
    positions = np.linspace(0, 1, 20)
    contexts = torch.cat([likelihood.context_of(position, torch.zeros(1, 0)) for position in positions], 1)
    wide = replace(right, network=right.network.widened(contexts, 0.05 * torch.from_numpy(positions).float()))
    mended = calibrated(task, wide, TIMES, [Cloud(t, x[None], len(picks)) for t in (0.25, 0.5, 1.0)])
    return x, *(agreement.even_samples(task, sampler, 0.75) for sampler in (wide, mended))


@pytest.mark.parametrize("keys", [{}, {"domain": {"x": {"low": -9, "high": 9}}}], ids=["radial layer", "widths alone"])
def test_errors_that_add_up_over_the_variables_are_taken_out_between_the_clouds_too(keys):
    paths, before, after = (x.square().sum(0).numpy() for x in corrected(**keys))
    assert stats.ks_2samp(paths, before).statistic > 0.012
    assert stats.ks_2samp(paths, after).statistic < stats.ks_2samp(paths, before).statistic / 2

"""When the weak form vouches for a steady state in a plane, and when it leaves that to paths."""

import pytest
import torch

import fpexplorer as fp
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned import pilot, steady
from fpexplorer.solver.weak.quadrature import MOST_POINTS, Quadrature

POSITIVE = {"x": {"low": 0}, "y": {"low": 0}}
CYCLES = {
    "a component is held at its widest": "dx = (x (1 - x/3.5) - x y/(1 + x)) dt + 0.07 x dW1;"
    "dy = y (x/(1 + x) - 0.5) dt + 0.07 y dW2",
    "fresh waves keep stirring ripples": "dx = (1 - 3.8 x + x^2 y) dt + 0.06 x dW1;"
    "dy = (2.8 x - x^2 y) dt + 0.06 y dW2",
}


@pytest.mark.parametrize("equations", CYCLES.values(), ids=CYCLES)
def test_a_noisy_cycle_needs_only_a_few_paths(monkeypatch, equations):
    monkeypatch.delattr(pilot.SteadyPilot, "thorough")
    assert fp.solve(fp.Problem(equations, domain=POSITIVE)).check().verdict == "accurate"


def test_no_step_is_spent_on_shares_that_no_wave_can_see(monkeypatch):
    monkeypatch.delattr(steady, "_relaxed")
    problem = fp.Problem(variables=["x", "y"], potential="(x^2 - 1)^2 + 2 (y - x^2/2)^2 + 0.02 x", noise=0.35)
    assert fp.solve(problem).check().verdict == "accurate"


def test_a_lattice_that_would_need_too_many_points_keeps_the_tails():
    """A thin component asks for points that are close, and a wide one for points that reach far."""
    roots = torch.tensor([0.04, 1], dtype=torch.float64)[None, :, None, None] * torch.eye(2)
    mixture = Mixture(torch.tensor([[0.3, 0.7]]).double().log(), torch.zeros(1, 2, 2, 1).double(), roots)
    chart = Chart.of(fp.Problem(dimension=2, drift="-x", noise=1).equation.domain)
    lattice = Quadrature.under(mixture, chart)
    wide = Mixture(torch.zeros(1, 1).double(), mixture.means[:, 1:], roots[:, 1:])
    assert lattice.points.shape[-1] == MOST_POINTS
    assert float(lattice.masses(wide).sum()) == pytest.approx(1, abs=1e-3)

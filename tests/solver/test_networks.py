"""Every network's density integrates to one, and is the law of its samples."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fpexplorer as fp
from fpexplorer.settings import Settings
from fpexplorer.solver.networks.autoregressive import Autoregressive, context_of
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import Frame, FrameTable, lower_root
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.networks.orbit import Orbit
from fpexplorer.solver.networks.polynomials import Polynomials
from fpexplorer.solver.networks.tuned_sampler import TimeNode, TunedSampler
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.tuned import likelihood
from fpexplorer.solver.tuned.soap import Soap
from fpexplorer.solver.tuned.task import Task
from tests.laws import TURN

# Each kind of variable, and a range that holds the mass of the networks below.
KINDS = {
    "open": ({}, (-7, 9)),
    "mirrored": ({"low": 0, "high": 6}, (0, 6)),
    "mirrored above": ({"high": 1.5}, (-7, 1.5)),
    "periodic": (TURN, (0, 2 * np.pi)),
    "absorbing": ({"low": 0, "high": 2, "boundary": "absorbing"}, (0, 2)),
}
NO_SETTING = np.zeros(0)


def random_sampler(kinds, seed, autoregressive):
    n = len(kinds)
    random = torch.Generator().manual_seed(seed)
    domain = {f"x{i + 1}": KINDS[kind][0] for i, kind in enumerate(kinds) if KINDS[kind][0]}
    equation = fp.Problem(dimension=n, drift=0, noise=1, domain=domain).equation
    root = torch.tensor([[0.6, 0], [0.3 * ("periodic" not in kinds), 0.5]], dtype=torch.float64)[None, :n, :n]
    frame = FrameTable.of(Frame(torch.full((1, n, 1), 0.8, dtype=torch.float64), root), torch.ones(1, 1))
    network = table = None
    radii = torch.tensor([[[-50, -1, 0, 0.5, 50], [-49.8, -0.8, 0.18, 0.7, 50.2]]]).double() if seed % 2 else None
    if autoregressive:
        network = Autoregressive(torch.tensor([[n], [0]])[:n], len(context_of(0, torch.zeros(1, 0))), 8, 8)
        network.reset(random)
        network.requires_grad_(False).last.normal_(0, 0.1, generator=random)
    else:
        table = 0.3 * torch.randn(1, 5, (n + 1) * (n + 2) // 2, generator=random, dtype=torch.float64)
        table[..., 1 + n : 1 + 2 * n] -= 0.5
    alike = autoregressive and len(set(kinds)) == 1
    return TunedSampler(
        equation,
        Polynomials([], 0),
        Chart.of(equation.domain),
        (TimeNode(0.0, frame, table),),
        network=network,
        radii=radii,
        orbit=Orbit.of(flips=kinds[0] == "periodic", sites=n) if alike and seed % 3 else None,
    )


@settings(max_examples=24)
@given(st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=2), st.integers(0, 999), st.booleans())
def test_a_density_integrates_to_one_and_is_the_law_of_the_samples(kinds, seed, autoregressive):
    sampler = random_sampler(kinds, seed, autoregressive)
    ranges = np.array([KINDS[kind][1] for kind in kinds])
    cells = 2000 if len(kinds) == 1 else 140
    axes = ranges[:, :1] + np.ptp(ranges, axis=1, keepdims=True) * (np.arange(cells) + 0.5) / cells
    points = np.stack(np.meshgrid(*axes)).reshape(len(kinds), -1)
    masses = (
        sampler.density(torch.from_numpy(points), 0.0, NO_SETTING).numpy() * (np.ptp(ranges, axis=1) / cells).prod()
    )
    random = torch.Generator().manual_seed(seed)
    z = torch.randn(sampler.noise_width, 20_000, generator=random)
    samples = sampler.push(z, torch.rand(20_000, generator=random), None, 0.0, NO_SETTING).numpy()
    assert masses.sum() == pytest.approx(1, abs=0.003)
    for wave in (np.cos, np.sin):
        assert masses @ wave(points.sum(0)) == pytest.approx(wave(samples.sum(0)).mean(), abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_in_one_dimension_the_map_from_noise_is_one_monotone_curve(kind):
    z = torch.linspace(-4, 4, 999)[None]
    x = random_sampler([kind], 0, autoregressive=False).push(z, torch.rand(999), None, 0.0, NO_SETTING)
    assert (x.diff() > 0).all()


@given(st.integers(0, 999), st.integers(1, 4))
def test_a_singular_covariance_has_a_root_in_any_units(seed, rank):
    random = torch.Generator().manual_seed(seed)
    units = torch.logspace(-20, 20, 4, dtype=torch.float64)[:, None]
    factor = torch.randn(4, rank, generator=random, dtype=torch.float64) + 2 * torch.eye(4)[:, :rank]
    root = lower_root(units * factor @ (units * factor).T) / units
    assert torch.allclose(root @ root.T, factor @ factor.T, atol=1e-7)


@given(st.floats(-30, 30), st.sampled_from([{}, {"low": 1}, {"high": 0}, {"low": -2, "high": 0}]), st.booleans())
def test_a_chart_is_inverted_and_differentiated(u, walls, bent):
    domain = {"x": {**walls, "boundary": "absorbing"}} if walls else {}
    chart = Chart.of(fp.Problem(variables="x", drift=0, noise=1, domain=domain).equation.domain)
    chart = replace(chart, tail_scale=torch.full((1, 1), 3.0)) if bent else chart
    x = chart.inverse(torch.tensor([[u / 6]], dtype=torch.float64)).requires_grad_()
    slope = torch.autograd.grad(chart(x) + 0 * x * x, x, create_graph=True)[0]
    found = [chart(x), *chart.derivatives(x)]
    expected = [u / 6, slope.item(), torch.autograd.grad(slope, x)[0].item()]
    assert [value.item() for value in found] == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_splitting_a_component_keeps_the_mean_and_the_variance():
    mixture = Mixture.unpacked(torch.tensor([[[0, 1, 0], [-40, 5, 0], [-1, -2, 0.3]]], dtype=torch.float64), 1)
    recycled = mixture.recycled(1e-9)

    def moments(m):
        return [(m.shares * values.flatten()).sum().item() for values in (m.means, m.means**2 + m.widths**2)]

    assert recycled.shares.min() > 0.1
    assert moments(recycled) == pytest.approx(moments(mixture))


def test_each_site_of_a_ring_sees_its_neighbours_and_the_last_ones_see_the_first():
    problem = fp.Problem("dx = (roll(x, 1) + roll(x, -1) - 2x - x^3) dt + dW", dimension=16)
    task = Task.of(ParameterGrid(problem, ()), Settings(), torch.device("cpu"))
    x = torch.randn(1, 16, 256, generator=task.random).double()
    parents = likelihood.choose_parents(task, x, 0.0).tolist()
    assert parents[8][:3] == [7, 6, 5]
    assert {14, 0} <= set(parents[15])


@given(st.integers(2, 70), st.booleans(), st.integers(0, 99))
def test_an_orbit_takes_each_sample_from_one_of_its_origins_and_leaves_each_variable_its_own_noise(sites, flips, seed):
    random = torch.Generator().manual_seed(seed)
    orbit = Orbit.of(flips, sites)
    z = torch.randn(2 * sites, 5, generator=random)
    picks = torch.rand(5, generator=random)
    assert torch.equal(orbit.push(lambda noise, _: noise[:sites], sites, z, picks), z[:sites])
    origins = torch.stack(orbit.origins(orbit.push(lambda *_: z[:sites], sites, z, picks)))
    assert (origins == z[:sites]).all(1).any(0).all()


def test_a_network_gets_the_symmetries_of_its_equation_and_no_others():
    def heights(drift):
        solution = fp.solve(fp.Problem(dimension=5, drift=drift, noise=1), steps=1, budget=1)
        x = np.array([0.9, 0.2, -0.4, 0.1, -0.3])
        return solution.density([x, np.roll(x, 2), -x])

    plain, turned, flipped = heights("roll(x, 1) - x - x^3")
    assert [turned, flipped] == pytest.approx([plain, plain], rel=1e-5)
    plain, turned, flipped = heights("1 + roll(x, 1) - x - x^3")
    assert turned == pytest.approx(plain, rel=1e-5)
    assert flipped < plain / 2


def test_a_variable_with_no_gradient_of_its_own_learns_from_the_others():
    weights = torch.zeros(2, 1, 1, requires_grad=True)
    optimiser = Soap([[weights]], decay=0)
    for _ in range(20):
        weights.grad = torch.tensor([1.0, 0.0]).view(2, 1, 1)
        optimiser.step(0.01)
    assert weights[0] < weights[1] < -0.05

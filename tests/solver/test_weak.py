"""The closed-form generator against autograd, and what the weak form does with it."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import fpexplorer as fp
from fpexplorer.settings import Settings
from fpexplorer.solver.paper.chart import WaveChart
from fpexplorer.solver.paper.waves import Batch, TrainedWaves
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.tuned.reweighting import tilted_masses, waves_for
from fpexplorer.solver.tuned.task import Task
from tests.laws import TURN, boltzmann, line

DOMAINS = [
    {},
    {"x": {"low": 0, "high": 3}},
    {"x1": TURN},
    {"x1": {"high": 3, "boundary": "absorbing"}},
    {"x1": {"low": -1, "high": "3 - t/2", "boundary": "absorbing"}},
    {"x1": {"high": 3, "boundary": "absorbing", "reset": 1}},
]


def task_for(problem):
    return Task.of(ParameterGrid(problem), Settings(), torch.device("cpu"))


def by_autograd(function, equation, x, t=0.0):
    """b·∇f + ½ a:∇∇f for a function of points (dimension, count)."""
    x = x.clone().requires_grad_()
    slope = torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]
    hessian = torch.stack([torch.autograd.grad(row.sum(), x, retain_graph=True)[0] for row in slope])
    tensor = equation.noise(x, t).tensor().permute(1, 2, 0)
    return (equation.drift(x, t) * slope).sum(0) + (tensor * hessian).sum((0, 1)) / 2


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from([1, 2, 3]), st.booleans(), st.sampled_from(DOMAINS))
def test_the_generator_agrees_with_autograd(seed, n, matrix, domain):
    noise = [["2 + sin(x1)", i + 1] for i in range(n)] if matrix else "1 + x^2/3"
    fields = {"drift": "cos(x1 + t) - x^3", "noise": noise, "t_end": 1, "initial": {"mean": 1, "std": 0.1}}
    task = task_for(fp.Problem(dimension=n, domain=domain, **fields))
    x = 0.1 + 2 * torch.rand(1, n, 40, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    waves = waves_for(task, task.charted(x, 0.5), 0.5, 12)
    index = seed % (2 * waves.vectors.shape[1])

    def wave(points, t=0.5):
        u = task.charted(points[None], t)
        phase = (waves.vectors @ waves.coordinates(u))[0].repeat(2, 1)[index]
        windowed = waves.window is not None and waves.windowed.repeat(2, 1)[index]
        window = waves.window(points[None], t)[0, 0] if windowed else 1
        return window * (phase.cos() if index < waves.vectors.shape[1] else phase.sin())

    expected = by_autograd(wave, task.equation, x[0], 0.5) + (wave(x[0], 0.50001) - wave(x[0], 0.49999)) / 2e-5
    values, rates = waves.applied(task.charted(x, 0.5), 0.5)
    assert torch.allclose(values[0, index], wave(x[0]))
    assert torch.allclose(rates[0, index], expected, rtol=1e-3, atol=1e-3)


def test_waves_are_flat_at_walls_close_round_periods_and_vanish_where_paths_are_absorbed():
    domain = {"a": TURN, "y": {"low": 0, "high": 2}, "z": {"low": 0, "boundary": "absorbing"}}
    task = task_for(fp.Problem(variables=["a", "y", "z"], drift=0, noise=1, domain=domain))
    cloud = 2 * torch.rand(1, 3, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    waves = waves_for(task, task.chart(cloud), 0.0)

    def at(*point):
        return waves.values(task.chart(torch.tensor(point, dtype=torch.float64)[None, :, None]), 0.0)

    assert torch.allclose(at(0.3, 1, 1), at(0.3 + 2 * np.pi, 1, 1))
    assert (at(1, 1e-4, 1) - at(1, 0, 1)).abs().max() < 1e-6 < (at(1, 1 + 1e-4, 1) - at(1, 1, 1)).abs().max()
    assert (at(1, 2 - 1e-4, 1) - at(1, 2, 1)).abs().max() < 1e-6
    assert at(1, 1, 1e-9).abs().max() < 1e-8 < at(1, 1, 1).abs().max()


def test_the_weak_form_corrects_a_cloud_that_is_wrong():
    task = task_for(fp.Problem(dimension=3, drift="-x^3", noise=2**0.5))
    z = torch.randn(1, 3, 60_000, generator=task.random, dtype=torch.float64)
    cloud = 0.78 * z[..., (z.abs() < 2.7).all(1)[0]] + 0.05
    weights = tilted_masses(task, cloud)[0].numpy()
    fourth_powers = cloud[0].numpy() ** 4  # E[x⁴] = 1, from E[𝒜x²] = 0
    assert abs(np.average(cloud[0, 0], weights=weights)) < 0.01
    assert np.average(fourth_powers, 1, weights) == pytest.approx([1, 1, 1], abs=0.04)


def test_the_adversary_objects_to_a_wrong_sampler_and_not_to_a_right_one():
    early, late = (fp.solve(line("x - x^3"), warm_start=False, steps=steps).trained.adversary for steps in (1, None))
    bulk = np.linspace(-1.5, 1.5, 31)[:, None]
    assert np.ptp(early.test_function(bulk)) > 100 * np.ptp(late.test_function(bulk))
    # The blob has too much mass between the wells, and too little in them.
    between, within = early.test_function(np.array([[0.0], [1.0]]))
    assert within > between


@pytest.mark.parametrize(
    ("profile", "function"), [("sin", torch.sin), ("tanh(u)", torch.tanh), ("e^(-u^2)", lambda u: (-u * u).exp())]
)
def test_the_papers_generator_agrees_with_autograd(profile, function):
    fields = {"drift": ["y*t", "-x^3"], "noise": [[1, "x"], [0, 2]], "t_end": 1, "initial": {"mean": 0, "std": 1}}
    problem = fp.Problem(variables=["x", "y"], paper={"profile": profile, "waves": 1}, **fields)
    equation = problem.equation
    random = torch.Generator().manual_seed(0)
    waves = TrainedWaves(problem.model.recipe, 2, WaveChart(equation.domain, torch.device("cpu")), random)
    x = torch.randn(2, 50, generator=random)
    t = torch.tensor([[0.3]], requires_grad=True)

    def wave(points):
        return function(waves.vectors @ points + waves.frequencies * t + waves.offsets)

    expected = by_autograd(wave, equation, x, t).mean() + torch.autograd.grad(wave(x).mean(), t)[0]
    batch = Batch(x, equation.drift(x, t), equation.noise(x, t), t.expand(1, 50))
    found = waves.rates(slice(None), batch)
    assert found.item() == pytest.approx(expected.item(), abs=1e-5)


def test_the_tilt_takes_a_lopsided_cloud_of_survivors_back():
    problem = fp.Problem(
        variables="x", drift="0", noise=1, domain={"x": {"low": -1, "high": 1, "boundary": "absorbing"}}
    )
    task = Task.of(ParameterGrid(problem, ()), Settings(), torch.device("cpu"))
    lopsided = boltzmann(lambda x: np.log(np.cos(np.pi * x / 2) + 1e-12) + 0.3 * x, -1, 1)
    axis = np.linspace(-1, 1, 4001)
    levels = np.random.default_rng(0).permutation(np.arange(0.5, 2**15)) / 2**15
    x = torch.from_numpy(np.interp(levels, lopsided(axis), axis))[None, None]
    masses = tilted_masses(task, task.charted(x, 0.0))
    assert x.mean() > 0.05
    assert abs((x[:, 0] * masses).sum() / masses.sum()) < 0.005

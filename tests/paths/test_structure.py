"""What is found out about an equation, and what that does for its answer."""

import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths.resting import _at_rest, resting_points
from fpexplorer.paths.structure import Structure, jacobian
from fpexplorer.solver.tuned.task import on_cpu
from tests.laws import TURN, boltzmann, ks

CIRCLE = "dx = -x/2 dt - y dW; dy = -y/2 dt + x dW"
RING = "dx = (x - x^3 + roll(x, 1) + roll(x, -1)) dt + dW"


def structure(text, **fields):
    return Structure(fp.Problem(text, **fields).equation)


def points(dimension):
    return torch.randn(dimension, 300, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_the_jacobian_agrees_with_autograd():
    equation = fp.Problem("dx = sin(x y) dt + dW; dy = -x^3 dt").equation
    x = points(2)[None, :, :1]
    exact = torch.autograd.functional.jacobian(equation.drift, x).view(2, 2)
    assert torch.allclose(jacobian(equation, x, 0.0, torch.tensor(1e-7).double())[0, ..., 0], exact, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "conserved"),
    [(CIRCLE, True), ("dx = -y dW; dy = x dW", False), ("dx = v dt; dv = -x dt + dW", False)],
    ids=["a circle", "Itô's term pushes outwards", "energy is fed in"],
)
def test_a_conserved_length_is_found_only_where_there_is_one(text, conserved):
    assert (structure(text).surface is not None) == conserved


def test_noise_along_a_circle_stays_on_it_and_has_no_density():
    solution = fp.solve(fp.Problem(CIRCLE, t_end=2, initial={"mean": [3, 0]}), budget=1)
    x, y = solution.even_sample(2**14, 0.6).T
    assert np.hypot(x, y) == pytest.approx(3, abs=1e-6)
    assert ks(np.arctan2(y, x), stats.norm(0, 0.6**0.5)) < 0.02
    with pytest.raises(fp.ProblemError, match="no density"):
        solution.density([[3, 0]])


@pytest.mark.parametrize(
    ("fields", "found"),
    [
        ({}, 2),
        ({"domain": {"x": {"low": -1}}}, 1),
        ({"domain": {"x1": TURN}}, 0),
        ({"t_end": 1, "initial": {"mean": 0}}, 2),
        ({"t_end": 1, "initial": {"mean": 1}}, 1),
        ({"t_end": 1, "initial": {"mean": [1, 0, 0]}}, 0),
    ],
)
def test_walls_and_starts_break_symmetries(fields, found):
    assert len(structure(RING, dimension=3, **fields).symmetries) == found


@pytest.mark.parametrize(
    ("text", "fields", "known"),
    [
        ("dx = -(x^3 + y) dt + dW1; dy = -(x + 2y) dt + dW2", {}, True),
        ("dx = -(x^3 + y) dt + dW1; dy = -(0.99x + 2y) dt + dW2", {}, False),
        ("dx = sin(x) dt + dW", {"domain": {"x": TURN}}, True),
        ("dx = (0.1 + sin(x)) dt + dW", {"domain": {"x": TURN}}, False),
    ],
)
def test_a_log_density_is_known_only_without_a_current(text, fields, known):
    found = structure(text, **fields)
    assert (found.log_slope(points(found.equation.dimension)) is not None) == known


def test_a_slow_variable_that_a_fast_one_will_turn_back_is_not_said_to_grow_for_ever():
    neuron = fp.Problem("dx = 100(x - x^3/3 - y) dt; dy = (x + 1.3) dt + 0.02 dW")
    assert fp.solve(neuron, budget=1).even_sample(4096)[:, 0].mean() == pytest.approx(-1.3, abs=0.01)


VALLEYS = "dx = -diff(V, x) dt + sqrt(2) dW1; dy = -diff(V, y) dt + sqrt(2) dW2;"
VALLEYS += "V = x^2/2 + 20(u^2 - 1)^2 + u/2; u = 2(y - x^2)"


def test_the_steep_side_of_a_valley_is_no_well():
    unit = torch.ones(1, 2, 1, dtype=torch.float64)
    with on_cpu():
        points, resting = resting_points(fp.Problem(VALLEYS).equation, 0 * unit, unit, torch.Generator().manual_seed(0))
    assert resting.any()
    assert points[0, 0, resting[0]].abs().max() < 1


def test_a_point_from_which_newtons_steps_crawl_along_a_valley_is_no_well():
    x = torch.tensor([[[403.3234], [162557.4196]]], dtype=torch.float64)
    assert not _at_rest(fp.Problem(VALLEYS).equation, x, 1e-5 * x).any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_two_thin_valleys_get_their_shares_from_the_log_density(seed):
    solution = fp.solve(fp.Problem(VALLEYS), seed=seed)
    x, y = solution.even_sample(2**15).T
    assert ks(2 * (y - x * x), boltzmann(lambda u: -20 * (u * u - 1) ** 2 - u / 2, -2, 2)) < 0.02
    assert solution.check().reference == "exact"


@pytest.mark.parametrize(
    ("jumps", "flips", "sites"),
    [
        ("dL; L ~ Stable(1.5)", True, 3),
        ("J dN; N ~ Poisson(1 + x^2); J ~ Normal(0, 1)", True, 3),
        ("J dN; N ~ Poisson(1); J ~ Exponential(1)", False, 3),
        ("J dN; N ~ Poisson(exp(x)); J ~ Normal(0, 1)", False, 3),
        ("J dN; N ~ Poisson(1 + x1^2); J ~ Normal(0, 1)", True, 1),
    ],
)
def test_jumps_keep_or_break_symmetries(jumps, flips, sites):
    found = structure(f"dx = -x dt + {jumps}", dimension=3)
    assert (found.flips, found.like_sites) == (flips, sites)


@pytest.mark.parametrize(("start", "conserved"), [([0.6, 0.8], True), ([0.3, 0.4], False)])
def test_an_equation_that_keeps_only_its_own_sphere_does_so_from_a_start_on_it(start, conserved):
    projected = "dx = -x/2 dt + (1 - x^2) dW1 - x y dW2; dy = -y/2 dt - x y dW1 + (1 - y^2) dW2"
    equation = fp.Problem(projected, t_end=1, initial={"mean": start}).equation
    assert (Structure(equation).surface is not None) == conserved

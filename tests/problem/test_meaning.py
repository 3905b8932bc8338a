"""Definitions, vectors, calculi, starts, stops and Python functions: the equation that is solved is the one meant."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from fpexplorer import Problem, ProblemError
from fpexplorer.problem import Equation
from fpexplorer.problem.stated.problem import KEYS
from fpexplorer.problem.stated.typeset import typeset
from tests.laws import ks, line

POINTS = torch.tensor([[0.5, 1.0, 2.0], [1.5, 0.3, 0.7]], dtype=torch.float64)
X, Y = POINTS
EVOLVING = {"t_end": 1, "initial": {"mean": 1}}
PLANE = {"variables": ["x", "y"], "drift": [0, 0]}


def drift_at(problem, x=2.0, t=0.5):
    return problem.equation.drift(torch.tensor([[x]], dtype=torch.float64), t).item()


def test_the_signature_shows_every_key():
    names = list(inspect.signature(Problem).parameters)
    assert names[0] == "equations"
    assert set(KEYS) <= set(names)
    assert Problem(Variables="x", DRIFT="-x", Noise=1, Calculus="stratonovich").model.stratonovich


def test_an_edit_in_place_reaches_everything():
    problem = Problem(variables="x", drift=["-k*x"], noise=1, parameters={"k": {"value": 1, "max": 9}}, initial=[0, 1])
    problem.parameters["k"]["value"] = 4
    assert (problem.values, drift_at(problem)) == ({"k": 4}, -8)
    problem.drift[0] = "k"
    assert drift_at(Problem.from_toml(problem.to_toml())) == 4
    problem.initial["samples"][0] = 7
    assert problem.equation.initial.centre.tolist() == [[7, 1]]
    assert problem.model is problem.model


@pytest.mark.parametrize(
    ("drift", "fields", "value"),
    [
        ("-x/m", {"parameters": {"m": "r^3", "r": 2}}, -0.25),
        ("beta(t)^2*U(x)", {"definitions": {"U": "x + beta", "beta": "1 + 2t"}, **EVOLVING}, 16),
        ("-αx^2 - βx", {"parameters": {"α": 1.5, "β": 0.5}}, -7),
        ("where(x) + floor*dt + and", {"parameters": {"where": 3, "floor": 2, "dt": 5, "and": 1}}, 17),
        ("a", {"parameters": {"e": 1, "a": "2e"}}, 2 * np.e),
        (lambda x, k=1.0: -k * x, {"parameters": {"k": 5}}, -10),
        (lambda x, *, k=1.0, other=3: other * k * x, {"parameters": {"k": "2j", "j": 2}}, 24),
        (lambda x, t=0: t * x, EVOLVING, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:where")
def test_names_mean_what_was_declared(drift, fields, value):
    assert drift_at(line(drift, **fields)) == pytest.approx(value)


def test_a_constant_that_is_called_stays_a_product_and_warns():
    with pytest.warns(UserWarning, match=r"beta\*t"):
        assert drift_at(line("beta(t)", parameters={"beta": 3}, **EVOLVING)) == 1.5


@pytest.mark.parametrize("held", [torch.float32, torch.float64])
@pytest.mark.parametrize("given", [torch.float32, torch.float64])
def test_a_function_may_hold_a_matrix_of_either_precision(held, given):
    matrix = torch.tensor([[0, 1], [2, 0]], dtype=held)
    drift = Problem(dimension=2, drift=lambda x: x @ matrix, noise=1).equation.drift(POINTS.to(given))
    assert torch.allclose(drift, torch.stack([2 * Y, X]).to(given))


def test_a_derived_parameter_follows_a_varied_one():
    problem = line("-m*x", stop="x > m", parameters={"r": 2, "m": "r^2"})
    equation = Equation(problem.model, ["r"]).at({"r": torch.tensor([1.0, 3.0])[:, None, None]})
    x = torch.ones(2, 1, 1)
    assert equation.drift(x).flatten().tolist() == [-1, -9]
    assert equation.stop_level(x, 0.0).flatten().tolist() == [0, 8]


def test_neighbours_and_matrices():
    x = torch.tensor([[1.0], [2.0], [4.0]], dtype=torch.float64)
    matrix = [[0, 1, 0], [0, 0, 0], [5, 0, 0]]
    problem = Problem("dx = (roll(x, 1) - 2 A @ x) dt + dW", dimension=3, parameters={"A": matrix})
    assert problem.equation.drift(x).flatten().tolist() == [0, 1, -8]
    coupled = Problem(dimension=3, potential="(x - roll(x, 1))^2/2 + x*(A @ x)", noise=1, parameters={"A": matrix})
    assert coupled.equation.drift(x).flatten().tolist() == [4 - 22, 1 - 1, -5 - 5]


@pytest.mark.parametrize("calculus", ["stratonovich", "kinetic"])
@pytest.mark.parametrize(
    ("typed", "written"),
    [
        (["sqrt(x)*y", "y^2"], lambda p: torch.stack([p[:, 0].sqrt() * p[:, 1], p[:, 1] ** 2], 1)),
        ("1 + x*y", lambda p: 1 + p[:, 0] * p[:, 1]),
        ([["x*y", "x"], ["y", "y"]], lambda p: torch.stack([p.prod(1), *p.T, p[:, 1]], 1).reshape(-1, 2, 2)),
    ],
)
def test_symbolic_corrections_agree_with_automatic_ones(calculus, typed, written):
    first, second = (Problem(**PLANE, noise=noise, calculus=calculus).equation for noise in (typed, written))
    assert torch.allclose(first.drift(POINTS), second.drift(POINTS))


def test_the_flux_form_leaves_a_flat_density_alone():
    equation = line("0", "1 + 2x", calculus="kinetic").equation
    assert torch.allclose(equation.drift(POINTS[:1]), 2 * (1 + 2 * POINTS[:1]))
    assert equation.log_slope(POINTS[:1]).abs().max() < 1e-12


def test_coefficients_follow_the_clouds_device():
    equation = line(
        "where(x > 0, -k, k)", "sqrt(1 + x^2)", calculus="kinetic", parameters={"k": 1}, **EVOLVING
    ).equation
    x = equation.to(torch.device("meta")).initial.push(torch.zeros(1, 4, device="meta"))
    assert (equation.drift(x) + equation.noise(x).times(x)).device.type == "meta"


@pytest.mark.parametrize(
    ("density", "fields", "law"),
    [
        ("exp(-abs(x - 2))", {}, stats.laplace(2)),
        ("1/(1 + x^2)", {}, stats.cauchy()),
        ("exp(-(x - 300)^2/0.0002)", {}, stats.norm(300, 0.01)),
        ("x*exp(-x/1e-6)", {"domain": {"x": {"low": 0}}}, stats.gamma(2, scale=1e-6)),
        ("1 < x < 3", {}, stats.uniform(1, 2)),
    ],
)
def test_a_start_as_a_density(density, fields, law):
    assert ks(line("-x", initial={"density": density}, **fields).model.initial.centre.numpy(), law) < 1e-3


def test_a_start_as_a_density_in_the_plane():
    start = Problem(**PLANE, noise=1, initial={"density": "exp(-(x - 5)^2/2 - 2(y - x)^2)"}).model.initial
    x, y = start.centre.numpy()
    assert max(ks(x, stats.norm(5, 1)), ks(y - x, stats.norm(0, 0.5))) < 2e-3


def test_the_stop_level_is_negative_where_the_condition_holds():
    problem = Problem(**PLANE, noise=1, stop="x > 1.5 or not y < 1 and x <= 0.75")
    assert problem.equation.stop_level(POINTS, 0.0)[0].tolist() == pytest.approx([-0.25, 0.5, -0.5])
    points = POINTS.clone().requires_grad_()
    slope = torch.autograd.grad(problem.equation.stop_level(points, 0.0).sum(), points)[0]
    assert torch.allclose(problem.equation.stop_descent(POINTS, 0.0), -slope)
    assert r"x \gt 1.5" in typeset(problem.model)


@pytest.mark.parametrize(
    ("fields", "field", "words"),
    [
        ({"drift": "-x dt"}, "drift", "equations"),
        ({"drift": "pow(x)"}, "drift", r"pow\(a, b\)"),
        ({"parameters": {"a": 1, "b": {"value": "2a"}}}, "parameters.b", "no slider"),
        ({"definitions": {"a0": "x"} | {f"a{i + 1}": f"a{i}*a{i}" for i in range(60)}}, "definitions.a15", "limit"),
        ({"stop": "x + 1"}, "stop", "not a condition"),
        ({"stop": "x < 2", **EVOLVING}, "initial", "stop condition holds"),
        ({"domain": {"x": {"high": "0.5 + t", "boundary": "absorbing"}}, **EVOLVING}, "initial", "outside"),
        ({"domain": {"x": {"high": 1, "boundary": "absorbing"}}, **EVOLVING}, "initial", "on its absorbing wall"),
        ({"initial": {"density": "1 - x^2"}}, "initial.density", "negative"),
        ({"initial": {"density": "1/(1 + abs(x))"}}, "initial.density", "not finite"),
        ({**PLANE, "noise": None, "diffusion_tensor": [[1, 2], [2, 1]]}, "diffusion_tensor", "eigenvalue -1"),
        ({**PLANE, "noise": None, "diffusion_tensor": [[0, 1], [1, 0]]}, "diffusion_tensor", "eigenvalue -1"),
        ({**PLANE, "noise": None, "diffusion_tensor": [[1, "2+x^2"], ["2+x^2", 1]]}, "diffusion_tensor", "eigenvalue"),
    ],
)
def test_refusals(fields, field, words):
    with pytest.raises(ProblemError, match=words) as caught:
        Problem(**{"variables": "x", "drift": "-x", "noise": 1} | fields)
    assert caught.value.field == field


@pytest.mark.parametrize(
    ("fields", "words", "advises_a_wall"),
    [
        ({"noise": ["sqrt(y - 0.5)", 1]}, "noise: sqrt(y - 0.5) is not a finite number at y = 0.3", True),
        ({"noise": lambda p: (p[:, 1] - 0.5).sqrt()}, "y = { low = 0.5 }", True),
        ({"noise": 1, "drift": ["log(1.5 - x)", 0], "domain": {"x": {"high": 3}}}, "move it to 1.5", False),
        ({"noise": 1, "drift": ["1/(x - 1)", 0]}, "drift: 1/(x - 1)", False),
        ({"noise": 1, "drift": None, "potential": "sqrt(x - y)"}, "potential: sqrt(x - y)", False),
        ({"diffusion_tensor": [[1, "x"], ["x", 1]]}, "negative eigenvalue -1 at x = 2", False),
    ],
)
def test_an_undefined_coefficient_is_explained(fields, words, advises_a_wall):
    message = str(Problem(**PLANE | fields).equation.explain_undefined(POINTS[None], 0.0))
    assert words in message
    assert ("give it a wall" in message) == advises_a_wall


def test_an_overflow_is_not_called_undefined():
    assert line("exp(x^2) - exp(x^3)").equation.explain_undefined(100 * POINTS[:1]) is None


def test_a_released_file_with_the_second_versions_keys_keeps_its_meaning():
    problem = Problem.from_file(Path(__file__).parents[1] / "released" / "v2-problem.toml")
    equation = problem.equation
    assert problem.values == {"k": 2, "D": 0.5}
    assert problem.model.ranges["k"] == (1, 5)
    assert torch.allclose(equation.drift(POINTS, 1.0), torch.stack([-4 * X + (Y > 1), -Y + Y]))
    assert torch.allclose(equation.noise(POINTS).variances(), torch.stack([1 + 0 * X, 1 + Y**2]))
    assert torch.allclose(equation.stop_level(POINTS, 0.0)[0], 3 - (X**2 + Y**2).sqrt())
    assert equation.domain.bounds_at(1.0)[1][0] == 1.75
    assert equation.domain.absorbing_walls[0].reset == 0
    assert equation.initial.centre.std(1).tolist() == pytest.approx([0.1, 0.1], abs=1e-3)


def test_a_released_file_with_the_third_versions_forms_keeps_its_meaning():
    equation = Problem.from_file(Path(__file__).parents[1] / "released" / "v3-problem.toml").equation
    x = torch.tensor([[1.0, 3.0]], dtype=torch.float64)
    assert (equation.t_end, equation.initial.centre.item(), equation.drift(x).tolist()) == (3, 1, [[0, -2]])
    poisson, stable = equation.jumps
    assert [poisson.rate(x, {})[0, 0], stable.alpha(x, {}), stable.sizes(x, {})[0, 0]] == [2, 1.5, 0.5]

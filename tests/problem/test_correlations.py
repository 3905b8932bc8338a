"""Statements about noises: their spellings, the diffusion tensor that they give, and the impossible ones."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fpexplorer import Problem, ProblemError
from fpexplorer.problem import Equation
from fpexplorer.problem.reading.rewriting import equation_text, unknown_names, with_equations
from fpexplorer.problem.stated.typeset import fokker_planck, typeset

POINT = torch.tensor([[2.0], [3.0], [5.0]], dtype=torch.float64)
PAIR = "dx = -x dt + 3 dW_1; dy = -y dt + x dW_2; "
TRIPLE = "dx = dW1; dy = dW2; dz = dW3; dW1 dW2 = a dt; dW1 dW3 = b dt; dW2 dW3 = c dt"


def tensor_of(problem):
    """The diffusion tensor at x = 2, y = 3, z = 5."""
    return problem.equation.noise(POINT[: problem.equation.dimension]).tensor()[0].numpy()


@pytest.mark.parametrize(
    "statement",
    [
        "dW1 dW2 = rho dt",
        "dW_2dW_1 = dt*rho",
        "dW1*dW2 = -0.5dt",
        "d<W1,W2>_t = rho dt",
        "<dW1, dW2>=rho dt",
        "<W1, W2>_t = rho t",
        "d[W1, W2](t) = rho dt",
        "corr(dW1,dW2)=rho",
        "rho = Corr(W_1, W_2)",
        "where dW₁·dW₂ = ρ·dt",
        "dW^{(1)}dW^{(2)} = rho dt",
        "Cov(dW1, dW2) = rho dt; (dW1)^2 = dt; E[dW2] = 0",
        r"\langle dW_1(t), dW_2(t) \rangle = \rho dt",
        r"\mathbb{E}\left[\mathrm{d}W_t^{(1)} \mathrm{d}W_t^{(2)}\right] = \rho\,\mathrm{d}t",
        r"\quad\text{with}\quad d\langle W^1, W^2\rangle_t = \rho\,dt.",
    ],
)
def test_each_spelling_gives_the_same_correlation(statement):
    assert np.allclose(tensor_of(Problem(PAIR + statement, parameters={"rho": -0.5})), [[9, -3], [-3, 4]])


@pytest.mark.parametrize(
    ("text", "tensor"),
    [
        ("dx = dW^S; dy = 2 dW^v; E[dW^S dW^v] = 0.25 dt", [[1, 0.5], [0.5, 4]]),
        ("dx = dW + dB; dW dB = 0.5 dt", [[3]]),
        ("dx = dW; dy = dB; dW dB = -dt", [[1, -1], [-1, 1]]),
        ("dx/dt = -x + 3 xi(t); <xi(t)> = 0; <xi(t) xi(t')> = 2 delta(t - t')", [[18]]),
        ("dx/dt = -x + F_r(t); <F_r(t1) F_r(t2)> = 5 δ(t1 - t2)", [[5]]),
        (r"\dot x = \xi_t \\ \langle \xi_t \xi_s \rangle = 7 \delta(t - s)", [[7]]),
        ("x' = xi_x(t); y' = xi_y(t); <xi_i(t) xi_j(s)> = 6 delta_ij delta(t - s)", [[6, 0], [0, 6]]),
        ("x' = ξ(t); y' = η(t); <ξ(t) ξ(s)> = 4 δ(t - s); <ξ(t) η(s)> = δ(t - s)", [[4, 1], [1, 1]]),
        ("dx = dW; dy = dB; dW^2 = 4 dt; corr(W, B) = 0.5", [[4, 1], [1, 1]]),
    ],
)
def test_the_tensor_is_the_stated_covariance_between_the_strengths(text, tensor):
    assert np.allclose(tensor_of(Problem(text)), tensor)


def test_only_the_stated_function_becomes_a_noise():
    with pytest.raises(ProblemError, match="F_0 is used as a function"):
        Problem("dx/dt = F_0(t) + F_r(t); <F_r(t) F_r(s)> = delta(t - s)")
    assert Problem("dw = -E dt + dB; dz = dB; E(w, z) = w z").equation.drift(POINT[:2])[0] == -6


@given(st.lists(st.tuples(*[st.integers(-2, 2)] * 3).filter(any), min_size=3, max_size=3))
def test_any_possible_correlations_are_met_singular_ones_too(rows):
    directions = np.array(rows) / np.linalg.norm(rows, axis=1, keepdims=True)
    matrix = directions @ directions.T
    problem = Problem(TRIPLE, parameters={"a": matrix[0, 1], "b": matrix[0, 2], "c": matrix[1, 2]})
    assert np.allclose(tensor_of(problem), matrix)


def test_stratonovichs_drift_counts_the_correlation():
    problem = Problem("dx = y ∘ dW1; dy = 4 ∘ dW2; dW1 dW2 = 0.5 dt")
    assert problem.equation.drift(POINT[:2])[:, 0].tolist() == pytest.approx([0.5 * 4 * 0.5, 0])


@pytest.mark.parametrize(
    ("text", "marked", "words"),
    [
        (PAIR + "dW1 dW2 = rho dt; rho = 1.2", "rho dt", "rho is 1.2.*from -1 to 1"),
        (TRIPLE + "; a = 0.9; b = 0.9; c = -0.9", "dW2 dW3", "negative eigenvalue -0.8"),
        (PAIR + "dW1 dW3 = 0.5 dt", "dW1 dW3", "no equation has"),
        (PAIR + "dW1 dW2 = 0.5", "0.5", "times dt"),
        (PAIR + "dW1 dW2 = tanh(x) dt", "tanh", "parameters only"),
        (PAIR + "dW1 dW2 = 0.5 dt; corr(W2, W1) = 0.3", "corr", "twice"),
        (PAIR + "dW1 dW1 = -2 dt", "-2", "variance is -2"),
        (PAIR + "E[dW1] = 2 dt", "2 dt", "mean 0"),
        ("dx/dt = xi(t); <xi(t) xi(s)> = 2", "2", "memory"),
        ("dx/dt = xi(t); <xi(t) xi(t')> = exp(t' - t)", "exp", "memory"),
    ],
)
def test_an_impossible_statement_is_refused_at_its_place(text, marked, words):
    with pytest.raises(ProblemError, match=words) as caught:
        Problem(text)
    assert text[caught.value.position :].startswith(marked)


def test_a_correlation_is_a_slider_that_stays_possible():
    assert unknown_names(PAIR + "dW1 dW2 = rho dt", {}) == {"rho": None}
    problem = Problem(PAIR + "dW1 dW2 = rho dt; rho = -0.7")
    assert problem.model.ranges == {"rho": (-1, 1)}
    assert tensor_of(Problem.from_toml(problem.at(rho=0.5).to_toml()))[0, 1] == pytest.approx(3)
    family = Equation(problem.model, ["rho"]).at({"rho": torch.tensor([-1.0, 0.5, 1.0]).reshape(3, 1, 1)})
    tensors = family.noise(POINT[:2].expand(3, 2, 1)).tensor()
    assert tensors[:, 0, 0, 1].tolist() == pytest.approx([-6, 3, 6])
    assert tensors[:, 0, 1, 1].tolist() == pytest.approx([4, 4, 4])


def test_a_correlation_is_typeset_and_written_as_it_was_stated():
    problem = Problem(PAIR + "corr(dW1, dW2) = r; r = 0.5", potential="x^4")
    assert r"x\,dW_{2} \\ dW_{1}\,dW_{2} &= r\,dt" in typeset(problem.model)
    assert r"\partial_{y}^2 \left[x^{2}\,{\rho}\right]" in fokker_planck(problem.model)
    assert r"\partial_{x} \partial_{y} \left[r \cdot 3\,x\,{\rho}\right]" in fokker_planck(problem.model)
    assert np.allclose(tensor_of(with_equations(problem, equation_text(problem))), [[9, 3], [3, 4]])


@pytest.mark.parametrize(
    ("equations", "labels"),
    [
        ("dx = dW2; dy = dW1", "21"),
        ("dx = y dt; dy = dW1; dz = dW2", "12"),
        ("dx = dW2; dy = dW2 + 3 dW1", "221"),
        ("dx = dW^S; dy = dW^v; E[dW^S dW^v] = 0.5 dt", "SvSv"),
        ("dx/dt = xi_2(t); dy/dt = xi_1(t)", "21"),
        ("dx = dW; dy = dB", "12"),
        ("dx = dW1; dy = dB1", "12"),
    ],
)
def test_noises_are_typeset_with_their_own_labels_if_those_tell_them_apart(equations, labels):
    assert re.findall(r"dW_\{(.)\}", typeset(Problem(equations).model)) == list(labels)


def test_a_greek_label_is_typeset_as_its_letter():
    assert r"dW_{{\theta}}" in typeset(Problem(r"dx = dW_\theta; dy = dW_1").model)

"""Where a typeset equation may break."""

from xml.etree import ElementTree

import pytest

import fpexplorer as fp
from fpexplorer.problem.stated.problem import preset_names
from fpexplorer.problem.stated.typeset import fokker_planck, typeset, weak_form
from fpexplorer.ui.mathml import mathml


def pieces(latex):
    """The text of each formula, by side of an equation."""
    sides = ElementTree.fromstring(mathml(latex))
    return [["".join(formula.itertext()) for formula in side.iter("math")] for side in sides]


def test_a_line_may_break_between_terms_and_in_a_long_bracket_but_not_at_a_sign():
    problem = fp.Problem("dx = -(x - 1) dt + (sin(x) cos(x) + exp(-x^2) + 3) dW")
    expected = [["dx"], ["=−(x−1)dt", "+(sin(x)cos(x)", "+exp(−x2)", "+3)dW"]]
    assert pieces(typeset(problem.model)) == expected


def test_a_line_may_break_between_two_brackets():
    problem = fp.Problem(variables=["x"], potential="(x^2 - 1) (x^2 - 2)", noise=1)
    assert pieces(typeset(problem.model))[-1] == ["=(x2−1)", "(x2−2)"]


def test_a_comparison_stays_text():
    assert pieces(r"x \lt b") == [[""], ["x<b"]]


@pytest.mark.parametrize("name", preset_names())
def test_every_formula_of_a_preset_has_two_sides_in_each_row(name):
    model = fp.Problem.preset(name).model
    for latex in (typeset(model), fokker_planck(model), weak_form(model)):
        assert "".join(map("".join, pieces(latex))).count("=") >= latex.count("&=")
        assert len(pieces(latex)) == 2 * (latex.count(r" \\ ") + 1)

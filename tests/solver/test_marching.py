"""The march by the weak form: it is right on laws with several scales, or its own error says that it is not."""

import pytest

import fpexplorer as fp
from fpexplorer.results.solution import Solution
from fpexplorer.settings import Settings
from fpexplorer.solver.tuned import marching
from fpexplorer.training.solving import begin, result_of

ALLEE = "dx = x (x - 0.3) (1 - x) dt + 0.15 x dW; x(0) = 0.32; 0 < t < 30"


def marched(text):
    """The march's own estimate of its error, and the verdict's."""
    run = begin(fp.Problem(text), Settings(warm_start=False))
    for _ in run.advance():
        pass
    return run.error, Solution(result_of(run)).check().distance


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        pytest.param(ALLEE, id="a thin peak beside a wide one"),
        pytest.param(
            "dx = (0.8 - sin(x)) dt + 0.6 dW; x(0) = 0; 0 < t < 60", id="peaks that stay while the mean moves"
        ),
        pytest.param("dx = (0.2 t x - x^3) dt + 0.1 dW; x(0) = 0; 0 < t < 12", id="thin peaks that part"),
    ],
)
def test_a_law_with_several_scales_is_followed(text):
    assert max(marched(text)) < 0.015


@pytest.mark.slow
def test_with_too_few_components_it_says_that_it_is_unsure(monkeypatch):
    monkeypatch.setattr(marching, "MOST_COMPONENTS", {1: 24})
    estimate, distance = marched("dx = (0.8 - sin(x)) dt + 0.4 dW; x(0) = 0; 0 < t < 160")
    assert estimate > distance / 2 > 0.01


def test_a_narrow_cloud_between_two_quiet_walls_is_seen_by_the_waves():
    text = "dx = (0.05 x (1 - x) + 0.01 (1 - 2x)) dt + sqrt(x (1 - x)/100) dW; x(0) = 0.1; 0 < t < 10; 0 < x < 1"
    assert max(marched(text)) < 0.008

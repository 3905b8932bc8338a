"""Steps with a noise that depends on the state, against solutions that are known path by path."""

import pytest
import torch

import fpexplorer as fp
from fpexplorer.paths.stepping import Stepper

PATHS = 50_000


def at_time_one(text, start, steps):
    """The paths, and the Brownian motions that drove them."""
    equation = fp.Problem(text).equation
    random = torch.Generator().manual_seed(0)
    x = torch.tensor(start).double()[None, :, None].repeat(1, 1, PATHS)
    stepper = Stepper(equation, torch.ones_like(x[..., :1]), random)
    noises = torch.randn(steps, 2, 1, equation.width, PATHS, generator=random).double() / (2 * steps) ** 0.5
    for halves in noises:
        x = stepper(x, 0.0, 1 / steps, halves).x
    return x[0], noises.sum((0, 1, 2))


@pytest.mark.parametrize(
    ("text", "start", "solution"),
    [
        ("dx = x/2 dt + sqrt(1 + x^2) dW", [0], torch.sinh),
        ("dx = -x/2 dt - y dW; dy = -y/2 dt + x dW", [1, 0], lambda w: torch.cat([w.cos(), w.sin()])),
        ("dx = x/2 dt + sqrt(1 + x^2) dW1; dy = y/2 dt + sqrt(1 + y^2) dW2", [0, 0], torch.sinh),
    ],
    ids=["one variable", "a shared noise", "a noise each"],
)
def test_each_paths_error_falls_in_proportion_to_the_step(text, start, solution):
    """Without Milstein's term it would fall with the step's root."""
    coarse, fine = ((x - solution(w)).abs().mean() for x, w in (at_time_one(text, start, n) for n in (10, 40)))
    assert fine < coarse / 3.3
    assert fine < 0.02


def test_the_area_between_two_noises_has_its_variance_in_two_steps():
    x, _ = at_time_one("dx = dW1; dy = dW2; dz = (x dW2 - y dW1)/2", [0, 0, 0], 2)
    assert x[2].var().item() == pytest.approx(1 / 4, rel=0.04)  # Lévy's; Euler's steps give half of it

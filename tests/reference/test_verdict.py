"""Samplers that are wrong on purpose must never be called accurate, and right ones must be."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import fpexplorer as fp
from fpexplorer.passages.law import Rate
from fpexplorer.reference import Candidate, Reference, find_reference, judge
from fpexplorer.reference.laws import CloudLaw
from tests.laws import TURN, line

POINT = {"mean": 0, "std": 0}
PROBLEMS = {
    "wells": fp.Problem(variables="x", potential="(x^2 - 1)^2", noise=0.2),
    "normal": line("-x", "sqrt(2)"),
    "plane": fp.Problem(dimension=2, drift="-x", diffusion_tensor=[[2, 1.2], [1.2, 2]]),
    "many": fp.Problem(dimension=24, drift="-x", diffusion_tensor=2),
    "spreading": line(0, t_end=1, initial=POINT),
    "SI units": fp.Problem(variables=["x", "y"], drift=["-x", "-y"], diffusion_tensor=[2e-32, 2e6]),
    "no noise in y": fp.Problem(variables=["x", "y"], drift=["-x", "3e-9 - y"], diffusion_tensor=[2, 0]),
    "valley": fp.Problem(variables=["a", "b", "c"], potential="a^2/2 + 2(b - a^2)^2 + c^2/2", diffusion_tensor=2),
    "angles": fp.Problem(variables=["a", "b"], potential="-cos(a - b)", noise="sqrt(2)", domain={"a": TURN, "b": TURN}),
}


@cache
def reference_of(name):
    return find_reference(PROBLEMS[name].equation)


def check_of(reference, sampler, **rest):
    random = np.random.default_rng(0)

    def draw(count, fraction):
        return sampler(random.standard_normal((count, reference.equation.dimension)), fraction)

    return judge(reference, Candidate(draw, draw, **rest))


def wells(share, between=0.0):
    def sampler(z, t):
        u = np.random.default_rng(1).random(z.shape)
        x = np.where(u < share, 1, -1) * np.sqrt(1 + 0.1 * z - 0.005)
        return np.where(np.abs(u - share) < between / 2, 0.05 * z, x)

    return sampler


def correlated(rho, width=1):
    return lambda z, t: width * z @ np.linalg.cholesky([[1, rho], [rho, 1]]).T


def valley(a, bent, across, c):
    return np.c_[a, bent**2 + across / 2, c]


def angles(z, strength):
    first = 2 * np.pi * special.ndtr(z[:, 0])
    return np.c_[first, (first + stats.vonmises.rvs(strength, size=len(z), random_state=2)) % (2 * np.pi)]


def signs_tied(z, t):
    """Two variables that are uncorrelated, and large together."""
    z[:, 7] = np.where(z[:, 8] > 0, np.abs(z[:, 3]) * np.sign(z[:, 7]), z[:, 7])
    z[:, 8] = np.roll(z[:, 8], 1)
    return z


CASES = {
    "right wells": ("wells", wells(0.5), "Accurate"),
    "a missing well": ("wells", wells(1), "Inaccurate"),
    "wrong shares": ("wells", wells(0.53), "Inaccurate"),
    "a false third branch": ("wells", wells(0.5, between=0.012), "Inaccurate: the density has a false peak near x"),
    "a comb": ("normal", lambda z, t: z + 0.012 * np.sin(50 * z), "false peaks"),
    "right Gaussian": ("plane", correlated(0.6), "Accurate"),
    "too wide": ("plane", correlated(0.6, 1.1), "Inaccurate"),
    "wrong correlation": ("plane", correlated(0.5), "Inaccurate"),
    "not numbers": ("plane", lambda z, t: z * np.nan, "Inaccurate"),
    "right in many": ("many", lambda z, t: z, "Accurate"),
    "slightly wide in many": ("many", lambda z, t: 1.02 * z, "Inaccurate"),
    "weakly tied in many": ("many", lambda z, t: z + 0.2 * z.mean(1, keepdims=True), "Inaccurate"),
    "one pair tied in many": ("many", signs_tied, "the dependence between x4 and x8, above"),
    "right evolution": ("spreading", lambda z, t: z * t**0.5, "Accurate"),
    "right early only": ("spreading", lambda z, t: z * min(t, 0.6) ** 0.5, "Inaccurate"),
    "wrong before 1%": ("spreading", lambda z, t: z * max(t, 0.002) ** 0.5, "at t = 0.001, above"),
    "wrong for a short while": ("spreading", lambda z, t: z * t**0.5 + 0.1 * (0.55 < t < 0.65), "Inaccurate"),
    "right in SI units": ("SI units", lambda z, t: z * [1e-16, 1e3], "Accurate"),
    "wrong in SI units": ("SI units", lambda z, t: z * [1.2e-16, 1e3], "Inaccurate"),
    "a right point": ("no noise in y", lambda z, t: z * [1, 0] + [0, 3e-9], "Accurate"),
    "a wrong point": ("no noise in y", lambda z, t: z * [1, 0] + [0, 4e-9], "Inaccurate"),
    "right valley": ("valley", lambda z, t: valley(z[:, 0], *z.T), "Accurate"),
    "a valley with right marginals": ("valley", lambda z, t: valley(np.roll(z[:, 0], 1), *z.T), "Inaccurate"),
    "right angles": ("angles", lambda z, t: angles(z, 1), "Accurate"),
    "loose angles": ("angles", lambda z, t: angles(z, 0.8), "Inaccurate"),
}


@pytest.mark.parametrize(("name", "sampler", "words"), CASES.values(), ids=CASES)
def test_verdicts(name, sampler, words):
    check = check_of(reference_of(name), sampler)
    assert words in check.message
    assert check.verdict == ("accurate" if words == "Accurate" else "inaccurate")


def test_the_density_error_is_the_total_variation():
    check = check_of(reference_of("normal"), lambda z, t: z + 0.2)
    assert check.density_error == pytest.approx(2 * special.ndtr(0.1) - 1, abs=0.008)


@pytest.mark.parametrize(("share", "verdict"), [(0.3, "accurate"), (0.26, "inaccurate")])
def test_an_atom_on_a_wall_is_judged_by_its_mass(share, verdict):
    def with_atom(z, mass, width):
        return (z - special.ndtri(mass)).clip(0) + width * np.exp(z)

    law = CloudLaw(with_atom(np.random.default_rng(3).standard_normal((200_000, 1)), 0.3, 0), 200_000)
    reference = Reference(line("0", "sqrt(x)", domain={"x": {"low": 0}}).equation, "simulation", "paths", lambda _: law)
    assert check_of(reference, lambda z, t: with_atom(z, share, 1e-5)).verdict == verdict


@pytest.mark.parametrize(
    ("effective_size", "doubt", "words"), [(3000, "", "may be off"), (np.inf, "it did not settle", "settle")]
)
def test_a_weak_reference_leaves_a_near_miss_open(effective_size, doubt, words):
    exact = reference_of("normal")
    weak = Reference(exact.equation, "simulation", "paths", exact.law, effective_size=effective_size, doubt=doubt)
    check = check_of(weak, lambda z, t: z + 0.06)
    assert check.verdict == "undetermined"
    assert words in check.message


def test_remarks_come_with_every_verdict_and_advice_with_a_bad_one():
    for shift in (0, 1):
        check = check_of(reference_of("normal"), lambda z, t, by=shift: z + by, remarks=["Spent."], advice="Retry.")
        assert "Spent." in check.message
        assert ("Retry." in check.message) == bool(shift)


def test_passages_exits_and_the_rate_are_judged():
    bounds = {"x": {"low": -1, "high": 1, "boundary": "absorbing"}}
    reference = find_reference(line(0.3, initial=POINT, domain=bounds).equation)
    law = reference.absorptions.law
    rate = reference.absorptions.rate

    def message(law, rate):
        absorptions = SimpleNamespace(law=law, rate=rate)
        return check_of(reference, lambda z, t: reference.law(t).cloud(len(z)), absorptions=absorptions).message

    assert message(law, rate).startswith("Accurate")
    assert "in the survival, above" in message(replace(law, times=1.1 * law.times), rate)
    assert "the passages through the exit" in message(replace(law, absorbed=law.absorbed[:, ::-1]), rate)
    assert "in the rate of absorption, above" in message(law, Rate(1.1 * rate.by_exit, 0.0))


def test_a_step_in_the_noise_is_not_vouched_for_in_another_calculus_than_itos():
    box = {"domain": {"x": {"low": -1, "high": 1}}, "calculus": "stratonovich"}
    assert "step" in find_reference(fp.Problem("dx = (1 + heaviside(x)) dW", **box).equation).doubt
    assert not find_reference(fp.Problem("dx = (1 + heaviside(x) sqrt(abs(x))) dW", **box).equation).doubt


def test_no_smooth_log_density_is_taken_across_a_step_in_the_noise():
    """The density is exp(−x²/a)/a, so a quarter of the mass lies on the noisy side. Without the step it is three."""
    solution = fp.solve(fp.Problem("dx = -x dt + (1 + 2 heaviside(x)) dW1; dy = -y dt + dW2"), budget=1)
    assert solution.reference().expect("x > 0").value == pytest.approx(0.25, abs=0.02)
    assert (solution.sample(10_000, seed=0)[:, 0] > 0).mean() < 0.45


def test_a_circle_on_which_the_noise_vanishes_has_a_right_reference():
    """The theta neuron. Its median is from Euler's steps of 0.001."""
    text = "dx = (0.8 - 1.2 cos(x)) dt + 0.5 (1 + cos(x)) dW; -pi < x < pi periodic"
    assert np.median(find_reference(fp.Problem(text).equation).cloud(0.0)) == pytest.approx(-0.934, abs=0.02)

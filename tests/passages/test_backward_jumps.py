"""Passages in one variable with jumps, from the backward equation, against closed forms."""

import numpy as np
import pytest
from scipy import special

import fpexplorer as fp
from fpexplorer.passages.backward import Backward
from fpexplorer.passages.best import BestPassages
from fpexplorer.passages.chain import Unsuited
from fpexplorer.results.absorption import at_stops
from tests.exits import (
    CIRCLE,
    POINT,
    SHOT_INTERVAL,
    SHOT_NOISE,
    STRIP,
    TO_ONE,
    absorbing,
    covers,
    needs_no_path,
    shot_interval,
    untrained,
)


def kou(discount, up=2.0, down=0.0):
    """E exp(−discount·t) at the level 1, and its part that overshoots, by Kou and Wang's formulas.

    The drift is 0.2 and the noise 1. Exponential jumps with the means 1/2 and −1/4 come at the rates `up` and `down`.
    """
    z = np.polynomial.Polynomial([0, 1])
    exponent = (z**2 / 2 + 0.2 * z - up - down - discount) * (2 - z) * (4 + z) + 2 * up * (4 + z) + 4 * down * (2 - z)
    small, large = np.sort(exponent.roots().real)[-2:]
    near, far = np.exp([-small, -large]) / 2 / (large - small)
    return (2 - small) * large * near + (large - 2) * small * far, (2 - small) * (large - 2) * (near - far)


KICKS = "J dN; N ~ Poisson(2); J ~ Exponential(0.5)"
KOU = f"dx = 0.2 dt + dW + {KICKS}"
CLAIMS = "J dN; N ~ Poisson(1); J ~ Exponential(1)"
TO_ZERO = {"domain": absorbing(low=0)}
LONG = {"domain": absorbing(high=5)}


@pytest.mark.parametrize(
    ("equations", "start", "keys", "truths"),
    [
        (KOU, 0, TO_ONE, {"exp(-t)": kou(1)[0], "x > 1": kou(0)[1], "x > 1.5": kou(0)[1] / np.e}),
        (KOU, 0, {"t_end": 1, "stop": "x > 1 and t > 0.5"}, {"1 + x - 1.2 t": 1}),
        (f"dx = 1.5 dt - {CLAIMS}", 2, TO_ZERO, {"x < 0": np.exp(-2 / 3) / 1.5}),
        (SHOT_NOISE, 0, TO_ONE, {"t": SHOT_INTERVAL, "x": 1.2}),
        (SHOT_NOISE, 0, LONG, {"t": shot_interval(5), "x": 5.2}),
        ("dx = dL; L ~ Stable(1)", 0, STRIP, {"t": 1, "abs(x) > 2": 1 / 3}),
        ("dx = dL; L ~ Stable(1.5)", 0.5, STRIP, {"t": 0.75**0.75 / special.gamma(2.5), "abs(x) > 1": 1}),
        ("dx = dW - x dN; N ~ Poisson(1)", 0, TO_ONE, {"t": np.expm1(2**0.5)}),
    ],
    ids=["Kou", "a late stop", "Cramér and Lundberg", "shot noise", "a long wait", "Cauchy", "Getoor", "resets"],
)
def test_jumps_need_no_path(equations, start, keys, truths):
    needs_no_path(equations, start, keys, truths)


MERTON = "dx = (1.05 - exp(-0.08)) x dt + 0.2 x dW + (exp(J) - 1) x dN; N ~ Poisson(1); J ~ Normal(-0.1, 0.2)"
CRASHES = "dx = 0.3 x dt + 0.3 x dW + (exp(-J) - 1) x dN; N ~ Poisson(1); J ~ Exponential(0.5)"
DEFAULT = "dx = 0.1 x dt + 0.2 x dW - x dN; N ~ Poisson(0.1)"


@pytest.mark.parametrize(
    ("equations", "keys", "truths"),
    [
        (
            MERTON,
            {"t_end": 1, "domain": absorbing(low=0.85)},
            {"exp(-0.05 t) x": 1, "1 + log(x) - (0.93 - exp(-0.08)) t": 1},
        ),
        (CRASHES, {"domain": absorbing(high=2)}, {"x > 1": 2 ** -np.roots([0.045, 0.345, -0.49]).max()}),
        (DEFAULT, {"t_end": 1, "domain": absorbing(low=0.8)}, {"x": 1, "1 + (x < 0.5) abs(x)": 1}),
    ],
    ids=["Merton's knock-out", "a price that may dwindle for good", "a default"],
)
def test_a_price_that_jumps_needs_no_path(equations, keys, truths):
    needs_no_path(equations, 1, keys, truths)


QUEUE = "dx = -dt + J dN; N ~ Poisson(0.5); J ~ Exponential(1)"


@pytest.mark.parametrize(
    ("equations", "start", "keys", "truths"),
    [
        ("dx = -x dt + dN; N ~ Poisson(1)", 0, {"domain": absorbing(high=2)}, {"t": 2 + 1 / (1 - np.log(2))}),
        (f"dx = 2 dt - {CLAIMS}", 2, TO_ZERO | {"t_end": 60}, {"x < 0": 0.5 / np.e}),
        (f"dx = 2 dt - {CLAIMS}", 2, TO_ZERO | {"t_end": 2}, {"x - t": 2}),
        (QUEUE, 1, TO_ZERO, {"t": 2, "exp(-t)": np.exp(-np.roots([1, -0.5, -1]).max())}),
        ("dx = dt + dN; N ~ Poisson(1)", 0, TO_ONE, {"t": 1 - 1 / np.e, "t < 1": 1 - 1 / np.e, "t <= 1": 1}),
    ],
    ids=["Stein", "ruin in a long time", "ruin in a short time", "a busy period", "an atom"],
)
def test_a_drift_with_no_diffusion_between_jumps_needs_no_path(equations, start, keys, truths):
    needs_no_path(equations, start, keys, truths)


def test_the_paths_that_have_not_jumped_arrive_in_one_step_of_the_survival():
    before, after = untrained(QUEUE, 1, **TO_ZERO).survival([1 - 1e-6, 1 + 1e-6])
    assert before == pytest.approx(1, abs=0.003)
    assert before - after == pytest.approx(np.exp(-0.5), rel=1e-4)


PULSING = "dx = dW + J dN; N ~ Poisson(2 + 2 sin(3t)); J ~ Exponential(0.5)"
CLOSING = {"t_end": 2, "domain": absorbing(low="t/2 - 1.5", high="1.5 - t/2")}


@pytest.mark.parametrize(
    ("equations", "keys", "truths"),
    [
        (f"dx = 2 cos(5t) dt + dW + {KICKS}", STRIP | {"t_end": 3}, {"1 + x - 0.4 sin(5t) - t": 1}),
        (PULSING, TO_ONE | {"t_end": 3}, {"1 + x - t - (1 - cos(3t))/3": 1}),
        (f"dx = dW + t {KICKS}", TO_ONE | {"t_end": 1}, {"1 + x - t^2/2": 1}),
        (f"dx = dW + {KICKS}", {"t_end": 10, "domain": absorbing(high="1 - t/5")}, {"exp(-t)": kou(1)[0]}),
        (f"dx = dW + {KICKS}", CLOSING, {"1 + x - t": 1}),
        ("dx = cos(3t) dt + dL; L ~ Stable(1.5)", STRIP | {"t_end": 2}, {"exp(t) cos(x - sin(3t)/3)": 1}),
    ],
    ids=["a drift", "a rate", "a size", "a wall", "two walls", "stable noise"],
)
def test_jumps_and_time_need_no_path(equations, keys, truths):
    needs_no_path(equations, 0, keys, truths)


TWO_MARKS = "N ~ Poisson(2); J ~ Exponential(0.5); K ~ Exponential(0.25)"


@pytest.mark.parametrize(
    ("size", "laws", "truths"),
    [
        ("(J - K)", TWO_MARKS, {"exp(-t)": kou(1, 4 / 3, 2 / 3)[0], "x > 1": kou(0, 4 / 3, 2 / 3)[1]}),
        ("where(U < 0.7, J, -K)", f"{TWO_MARKS}; U ~ Uniform(0, 1)", {"exp(-t)": kou(1, 1.4, 0.6)[0]}),
        ("where(U < 0.7, 0.5, -0.3)", "N ~ Poisson(2); U ~ Uniform(0, 1)", {"1 + x - 0.72 t": 1}),
    ],
    ids=["a difference", "a mixture", "two sizes"],
)
def test_a_size_made_of_marks_needs_no_path(size, laws, truths):
    needs_no_path(f"dx = 0.2 dt + dW + {size} dN; {laws}", 0, TO_ONE, truths)


NORMAL_JUMPS = "dx = dW + J dN; N ~ Poisson(2); J ~ Normal(0, 1)"
COMPENSATED = {"1 + x": 1, "1 + x^2 - 3t": 1}


@pytest.mark.parametrize(
    ("equations", "keys", "truths"),
    [
        ("dx = dW + 2 dN; N ~ Poisson(1)", {"stop": "1 < x < 2 or x < -1", "t_end": 3}, {"1 + x - 2t": 1}),
        (NORMAL_JUMPS, {"stop": "1 < x < 1.5", "domain": absorbing(low=-2, high=3)}, COMPENSATED),
        (NORMAL_JUMPS, {"stop": "abs(abs(x) - 1) < 0.1", "t_end": 2}, COMPENSATED),
        (NORMAL_JUMPS, {"stop": "1 < x < 2 - heaviside(t - 0.25)/2", "t_end": 0.5}, {"1 + x": 1}),
        (NORMAL_JUMPS, {"stop": "x > 1", "domain": absorbing(low=-2, high=1.5)}, COMPENSATED),
        ("dx = dL; L ~ Stable(1.5)", CIRCLE | {"stop": "abs(sin(x)) > 0.95", "t_end": 1}, {"exp(t) cos(x)": 1}),
    ],
    ids=[
        "one size",
        "between walls",
        "two regions",
        "one that shrinks at once",
        "a wall within the region",
        "on a circle",
    ],
)
def test_jumps_over_a_stop_region_need_no_path(equations, keys, truths):
    needs_no_path(equations, 0, keys, truths)


def test_a_flight_finds_a_target_as_often_as_blumenthal_getoor_and_ray_say():
    problem = fp.Problem("dx = dL; L ~ Stable(0.6)", initial=POINT, stop="abs(x - 2) < 1")
    law = BestPassages(problem.equation, 0).law
    assert covers(law.mean(at_stops(problem, "abs(x - 2) <= 1")), special.betainc(0.2, 0.3, 1 / 4), 0.004)


def test_marks_whose_order_depends_on_the_place_need_no_path():
    needs_no_path(f"dx = -(x + 0.5) dt + dW + (x J + K) dN; {TWO_MARKS}", 0, STRIP, {"1 + x": 1})


def test_an_infinite_mean_overshoot_comes_with_a_warning():
    with pytest.warns(UserWarning, match="so heavy a tail"):
        untrained("dx = dL; L ~ Stable(0.8)", 0, **STRIP).expect_exit("abs(x)")


def test_a_wait_that_no_path_could_sit_through_is_solved_roughly_and_says_so():
    problem = fp.Problem(SHOT_NOISE, initial=POINT, domain=absorbing(high=8))
    law = BestPassages(problem.equation, 0).law
    assert covers(law.mean(at_stops(problem, "t")), shot_interval(8), 0.05 * shot_interval(8))
    assert "solved only to about" in law.doubt
    assert "solved only to about" in BestPassages(problem.equation, 0).rate.doubt


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = dt + dN; N ~ Poisson(1)", {"domain": absorbing(high=3.5)}),
        ("dx = -x dt + dN; N ~ Poisson(1)", TO_ONE),
    ],
    ids=["several atoms", "from rest onto a wall"],
)
def test_the_backward_equation_declines_what_it_would_get_wrong(equations, keys):
    with pytest.raises(Unsuited), np.errstate(all="ignore"):
        Backward(fp.Problem(equations, initial=POINT, **keys).equation).law()

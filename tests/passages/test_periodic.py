"""Passages under a forcing that turns many times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fpexplorer as fp
from fpexplorer.passages.backward import Backward
from fpexplorer.passages.cohort import Cohort
from fpexplorer.passages.law import passage_distances
from fpexplorer.passages.period import period_of
from fpexplorer.passages.periodic import Periodic
from fpexplorer.passages.repetition import _counts
from fpexplorer.results.absorption import at_stops
from tests.exits import POINT, STRIP, TO_ONE, absorbing, covers, mean_time, untrained
from tests.laws import ks

TURN = 2 * np.pi


@pytest.fixture(autouse=True)
def no_paths(monkeypatch):
    monkeypatch.delattr(Cohort, "__init__")


@pytest.mark.parametrize(
    ("drift", "keys", "period"),
    [
        ("cos(w t); w = 4", {}, TURN / 4),
        ("sin(x - t/3)^2", {}, 3 * TURN),
        ("sin(2 t) + cos(3 t + 1)", {}, TURN),
        ("sin(x + sin(t))", {}, TURN),
        ("(mod(t, 5) < 1)", {}, 5),
        ("cos(t) + cos(w t); w = 0", {}, TURN),
        ("cos(t)", {"domain": absorbing(high="2 + sin(t/2)")}, 2 * TURN),
        ("cos(t)", {"stop": "x + t > 9"}, None),
        ("-x", {}, None),
        ("cos(t) exp(-t/1e6)", {}, None),
        ("cos(t) + cos(sqrt(2) t)", {}, None),
        ("cos(t) + cos(1.0001 t)", {}, None),
        ("cos(t t)", {}, None),
        ("cos(x t)", {}, None),
        ("cos(t + heaviside(t - 50))", {}, None),
    ],
)
def test_a_period_is_read_from_the_formulas(drift, keys, period):
    term, *parameters = drift.split(";")
    problem = fp.Problem(";".join([f"dx = ({term}) dt + dW", *parameters]), t_end=100, initial=POINT, **keys)
    assert period_of(problem.equation) == (period and pytest.approx(period))


@given(st.integers(1, 10**30), st.integers(2, 256))
def test_the_blocks_hold_every_cycle_once(cycles, usual):
    assert sum(count * 2**doublings for doublings, count in enumerate(_counts(cycles, usual))) == cycles


@pytest.mark.parametrize("noise", [0.5, 0.35, 0.22])
def test_a_clock_that_runs_unevenly_gives_the_same_passages_at_its_own_times(noise):
    """The mean waits are about 9, 350 and 60 million turns."""
    wait = mean_time(lambda x: x * x / 2, noise**2, 0, 1)
    even = untrained(f"dx = -x dt + {noise} dW", 0, **TO_ONE)
    uneven = untrained(f"dx = -a x dt + {noise} sqrt(a) dW; a = 1 + 0.8 cos(t)", 0, t_end=40 * wait, **TO_ONE)

    def clock(t):
        return t + 0.8 * np.sin(t)

    times = wait * np.linspace(0.1, 2, 77)
    assert uneven.survival(times) == pytest.approx(even.survival(clock(times)), abs=0.001)
    pace = 1 + 0.8 * np.cos(times)
    assert uneven.passage_density(times) == pytest.approx(pace * even.passage_density(clock(times)), rel=0.015)
    assert covers(uneven.expect_exit("t + 0.8 sin(t)"), wait, 0.002 * wait)
    assert covers(uneven.expect_exit("cos(t + 0.8 sin(t))"), even.expect_exit("cos(t)")[0] * (wait < 1e4), 0.002)
    for places in (False, True):
        drawn = uneven.passages(20_000, seed=0, places=places).time.to_numpy()
        assert ks(clock(drawn), lambda t: 1 - even.survival(t)) < 0.012
        assert np.cos(drawn).mean() == pytest.approx(0.4, abs=0.02)


def test_a_wall_that_swings_with_the_well_is_met_where_it_is():
    keys = {"domain": absorbing(high="1 + sin(t)/2"), "t_end": 1e5}
    solution = untrained("dx = ((sin(t) + cos(t))/2 - x) dt + 0.35 dW", 0, **keys)
    wait = mean_time(lambda x: x * x / 2, 0.35**2, 0, 1)
    assert covers(solution.expect_exit("t"), wait, 0.002 * wait)
    assert solution.expect_exit("x - sin(t)/2")[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("equations", "keys"),
    [
        ("dx = (0.3 sign(sin(2 t)) - x) dt + 0.5 dW", STRIP),
        ("dx = cos(2 t) dt + dW", {"stop": "x > 1 + cos(4 t)/3"}),
        ("dx = -x dt + 0.6 dW", {"stop": "x > 1 and mod(t, 2.05) < 1"}),  # a switch falls on t_end
        ("dx = -x dt + 0.6 dW", {"domain": absorbing(high="0.8 + mod(t, 2.05)/3")}),  # and it is the only one
        ("dx = -x dt + 0.6 dW", {"stop": "x^3 < -2 or (x > 1 and sin(2 t) > 0)"}),
        ("dx = -x dt + 0.6 dW", {"domain": absorbing(low=-1.3, high="1.2 + 0.3 sign(sin(2 t))")}),
    ],
)
def test_whole_cycles_agree_with_stepping_through_them(equations, keys):
    problem = fp.Problem(equations, initial=POINT, t_end=41, **keys)
    with np.errstate(all="ignore"):
        whole, stepped = (method(problem.equation).law() for method in (Periodic, Backward))
    assert passage_distances(whole, stepped).max() < 0.002
    assert whole.mean_time == pytest.approx(stepped.mean_time, rel=0.002)
    for formula in ("t", "x", "x^2 (t > 30)"):
        (one, error), (other, other_error) = (law.mean(at_stops(problem, formula)) for law in (whole, stepped))
        assert one == pytest.approx(other, abs=3 * (error + other_error))


def test_a_gate_that_opens_for_a_moment_takes_the_steady_tail_each_time():
    """Between two openings the law has relaxed. Within a short time t, ρ(1) (s √(2t/π) + t/2) more reach the gate."""
    solution = untrained("dx = -x dt + 0.5 dW", 0, stop="x > 1 and mod(t, 20) > 19.98", t_end=1e6)
    steady = stats.norm(0, 0.5 / 2**0.5)
    each = 1 - solution.survival(2000) ** (1 / 100)
    assert each - steady.sf(1) == pytest.approx(steady.pdf(1) * (0.5 * (0.04 / np.pi) ** 0.5 + 0.01), rel=0.015)
    assert covers(solution.expect_exit("t"), 20 / each, 0.002 * 20 / each)
    assert solution.passage_density(2010) == 0


def test_hundreds_of_turns_that_never_repeat_need_no_path():
    """With a clock that runs unevenly, as above."""
    wait = mean_time(lambda x: x * x / 2, 0.45**2, 0, 1)
    text = "dx = -a x dt + 0.45 sqrt(a) dW; a = 1 + 0.4 cos(t) + 0.4 cos(sqrt(2) t)"
    solution = untrained(text, 0, t_end=10 * wait, **TO_ONE)
    assert covers(solution.expect_exit("t + 0.4 sin(t) + 0.4 sin(sqrt(2) t)/sqrt(2)"), wait, 0.005 * wait)


def test_a_wait_that_outlasts_the_digits_of_its_phase_brings_a_warning():
    solution = untrained("dx = (0.01 cos(t) - x) dt + 0.17 dW", 0, t_end=1e25, **TO_ONE)
    with pytest.warns(UserWarning, match="phase of the forcing"):
        wait = solution.expect_exit("t")[0]
    assert 0.9 < wait / mean_time(lambda x: x * x / 2, 0.17**2, 0, 1) < 1

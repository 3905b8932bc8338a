"""What a solution says of survival, passages and the current at an exit."""

import numpy as np
import pytest
from scipy import stats

import fpexplorer as fp
from tests.exits import POINT, STRIP, absorbing, covers, mean_time, untrained
from tests.laws import line


@pytest.fixture(scope="module")
def closing():
    return fp.solve(line(0, t_end=3, initial=POINT, domain=absorbing(high="1 - t/2")), steps=0)


def test_survival_under_a_bound_that_closes_in(closing):
    times = np.linspace(0.1, 3, 12).reshape(3, 4)
    assert closing.survival(times) == pytest.approx(stats.invgauss.sf(times, 2), abs=0.006)
    assert closing.survival(0) == 1


def test_a_passage_that_outlasts_t_end_has_no_exit(closing):
    table = closing.passages(50_000, seed=1)
    assert table.equals(closing.passages(50_000, seed=1))
    assert (table.exit.isna() == np.isinf(table.time)).all()
    assert (table.exit == "x high").mean() == pytest.approx(stats.invgauss.cdf(3, 2), abs=0.008)
    assert table.time[table.time < np.inf].is_unique


def test_the_reference_has_the_same_members(closing):
    assert closing.reference().survival(1) == pytest.approx(stats.invgauss.sf(1, 2), abs=0.001)


def test_what_cannot_be_asked_is_explained(closing, solved):
    startless = fp.solve(line(0, domain=absorbing(low=0, high=1)), steps=0)
    for ask, field in [
        (closing.rate, "t_end"),
        (lambda: closing.passage_density(1, "x low"), "exit"),
        (lambda: closing.expect_exit("log(x)"), "formula"),
        (lambda: closing.survival(4), "t"),
        (lambda: closing.survival("soon"), "t"),
        (startless.passages, "initial"),
        (startless.reference().passages, "initial"),
        (solved("ou-1d").passages, "domain"),
        (solved("ou-1d").rate, "domain"),
    ]:
        with pytest.raises(fp.ProblemError) as caught:
            ask()
        assert caught.value.field == field
    assert solved("ou-1d").survival(5) == 1


def test_the_survivors_current_is_smooth_up_to_both_walls():
    """Their density is e^x cos(πx/2), over its integral."""
    x = np.array([-1, -0.99, -0.5, 0, 0.5, 0.9, 0.98, 0.999, 1])
    total = np.pi * np.cosh(1) / (1 + np.pi**2 / 4)
    truth = np.exp(x) * (np.cos(np.pi * x / 2) / 2 + np.pi / 4 * np.sin(np.pi * x / 2)) / total
    solutions = [fp.solve(line(1, domain=absorbing(low=-1, high=1)), seed=seed) for seed in range(3)]
    assert np.median([np.abs(each.current(x[:, None])[:, 0] - truth).max() for each in solutions]) < 0.03


def test_the_current_over_a_barrier_is_the_rate_of_escape():
    well = fp.solve(fp.Problem.preset("kramers"))
    rate = 1 / mean_time(lambda x: (x * x - 1) ** 2, 0.5, -1, 0.8)
    assert well.current([[-0.4], [0], [0.4], [0.8]])[:, 0] == pytest.approx(rate, rel=0.2)


@pytest.mark.slow
def test_the_current_at_a_wall_is_the_hazard():
    solution = fp.solve(line(0, t_end=2, initial=POINT, domain=absorbing(high=1)))
    for t in (0.3, 1, 2):
        assert solution.current([[1]], t)[0, 0] == pytest.approx(stats.levy.pdf(t) / stats.levy.sf(t), rel=0.1)


def test_a_current_that_was_fitted_to_paths_is_doubted_near_an_exit():
    start = {"low": -0.5, "high": 0.5}
    solution = fp.solve(line(0, t_end=0.1, initial=start, domain=absorbing(high=1)), budget=1)
    with pytest.warns(UserWarning, match="near an exit"):
        solution.current([[1]], 0.1)


def test_a_crowd_that_is_absorbed_is_declined():
    with pytest.raises(fp.ProblemError, match="absor"):
        untrained("dx = (E[x] - x) dt + dW", 0, **STRIP)


def test_a_solution_and_its_reference_give_means_and_densities_at_a_moving_wall(closing):
    times = np.array([0.3, 1, 3])
    for source in (closing, closing.reference()):
        assert covers(source.expect_exit("x"), 0, 0.002)
        assert source.passage_density(times, "x high") == pytest.approx(stats.invgauss.pdf(times, 2), rel=0.01)
        ended = source.passages(1000, seed=0, places=True).dropna()
        assert ended.x.to_numpy() == pytest.approx(1 - ended.time.to_numpy() / 2)

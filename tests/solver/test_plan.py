"""Which stages a problem gets, and that each stage does something that no other does for it."""

import numpy as np
import pytest
import torch
from scipy import stats

import fpexplorer as fp
from fpexplorer.paths import ensemble
from fpexplorer.settings import Settings
from fpexplorer.solver.parameter_grid import ParameterGrid
from fpexplorer.solver.tuned import pilot, plan, steady
from fpexplorer.solver.tuned.task import Result, Task, Update
from tests.laws import TURN, boltzmann, ks, line

POINT = {"t_end": 1, "initial": {"mean": 0}}


def task_for(problem, over=(), **settings):
    return Task.of(ParameterGrid(problem, over), Settings(**settings), torch.device("cpu"))


@pytest.mark.parametrize(
    ("problem", "settings", "stages"),
    [
        (line("-x^3"), {}, "relax_from_pilot fit_mixture"),
        (line("-x^3"), {"warm_start": False}, "relax_from_noise approximate"),
        (line("-x^3", **POINT), {}, "march_while_sure ride_the_flow"),
        (line("-x^3", t_end=1, initial={"low": 0, "high": 1}), {}, "ride_the_flow"),
        (fp.Problem("dx = v dt; dv = -x^3 dt + dW", **POINT), {}, "ride_the_flow"),
        (line("-k x^3", parameters={"k": 1}, **POINT), {"over": ["k"]}, "fit_family"),
        (fp.Problem(dimension=6, drift="-x^3", noise=1, **POINT), {}, "ride_the_flow fit_network"),
        (fp.Problem(dimension=20, drift="-x", noise=1), {}, "solve_linear fit_network"),
    ],
)
def test_the_stages_of_a_problem(problem, settings, stages):
    assert [stage.__name__ for stage in plan.stages_for(task_for(problem, **settings))] == stages.split()


@pytest.mark.parametrize(("errors", "ran", "kept"), [([0.001, 0], 1, 0), ([0.5, 0.1, 0.3], 3, 1), ([0.5, 0, 0], 2, 1)])
def test_the_plan_ends_with_the_first_stage_that_is_good_enough_and_else_keeps_the_best(monkeypatch, errors, ran, kept):
    def stage_with(number):
        def stage(task):
            yield Update(number, "training", 0, 1.0)
            return Result(number, errors[number])

        return stage

    monkeypatch.setattr(plan, "PLAN", [(stage_with(number), {}) for number in range(len(errors))])
    task = task_for(line("-x"))
    *steps, last = plan.follow_plan(task, lambda stage: stage(task))
    assert (len(steps), last.sampler) == (ran, kept)


@pytest.mark.parametrize(
    ("rival", "turns", "kept"),
    [(0.001, "aab", "b"), (0.04, "aaba", "b"), (0.5, "aabaa", "a")],
    ids=["good enough", "better", "worse"],
)
def test_a_stage_that_cannot_be_good_enough_waits_and_goes_on_only_while_it_may_be_best(
    monkeypatch, rival, turns, kept
):
    def worsening(task):
        for error in (0.01, 0.03, 0.05, 0.06):
            yield Update("a", "training", 0, 1.0, least_error=error)
        return Result("a", error)

    def other(task):
        yield Update("b", "training", 0, 1.0)
        return Result("b", rival)

    monkeypatch.setattr(plan, "PLAN", [(worsening, {}), (other, {})])
    task = task_for(line("-x"))
    assert "".join(step.sampler for step in plan.follow_plan(task, lambda stage: stage(task))) == turns + kept


def test_only_a_large_stage_is_worth_a_gpu():
    def large(problem, over=()):
        task = task_for(problem, over)
        return [plan.is_large(stage, task) for stage in plan.stages_for(task)]

    assert large(line("-x^3")) == [False, False]
    assert large(fp.Problem(dimension=20, drift="-x", noise=1)) == [False, True]  # its moments, and then the network
    assert large(line("-k x^3", parameters={"k": 1}), ["k"]) == [True]


def test_a_smooth_evolution_on_a_line_is_marched_with_no_path(monkeypatch):
    monkeypatch.delattr(ensemble.Ensemble, "step")
    solution = fp.solve(line("tanh(x)", t_end=3, initial={"mean": 0.5}))
    law = boltzmann(lambda x: np.log(np.cosh(x)) - (x - 0.5) ** 2 / 6, -20, 20)
    assert ks(solution.even_sample(2**14), law) < 0.003


def test_the_weak_form_takes_the_noise_out_of_too_few_paths(monkeypatch):
    """The paths' means are off by about 0.008, which a fit would copy."""
    monkeypatch.setattr(pilot, "WANTED_SIZE", 8000)
    problem = fp.Problem(dimension=3, drift="1 - x - x^3", noise=[1, 1.1, 1.2])
    axis = np.linspace(-4, 4, 4001)
    heights = np.exp(2 * (axis - axis**2 / 2 - axis**4 / 4) / np.square([[1], [1.1], [1.2]]))
    truth = heights @ axis / heights.sum(1)

    def error():
        return np.abs(fp.solve(problem).even_sample(2**16).mean(0) - truth).max()

    with_weights = error()
    monkeypatch.setattr(steady, "reweighted", lambda task, cloud: cloud)
    assert with_weights < error() / 1.5


def test_a_linear_law_is_exact_between_its_nodes_however_narrow_it_is():
    solution = fp.solve(fp.Problem("dU = (cos(7t) - U) dt + 1e-6 dW", t_end=10, initial={"mean": 10}))
    assert len(solution.trained.sampler.nodes) < 40
    for t in (0.0123, 4.567):
        mean = (10 - 1 / 50) * np.exp(-t) + (np.cos(7 * t) + 7 * np.sin(7 * t)) / 50
        assert ks(solution.even_sample(2**14, t), stats.norm(mean, 1e-6 * (-np.expm1(-2 * t) / 2) ** 0.5)) < 0.002


@pytest.mark.parametrize(
    "keys", [{"diffusion_tensor": [[1, 0.3], [0.3, 1]]}, {"noise": 1, "domain": {"x": TURN, "y": {"low": -2}}}]
)
def test_what_a_stage_without_gradients_leaves_in_a_problem_still_serves_the_papers_method(keys):
    problem = fp.Problem(variables=["x", "y"], drift=["-2 sin(x) - x/9", "-y^3"], **keys)
    fp.solve(problem, steps=1)
    assert np.isfinite(fp.solve(problem, method="paper", steps=12).trained.losses).all()


def test_a_bridge_is_followed_into_the_pole_of_its_drift():
    solution = fp.solve(fp.Problem("dx = (1 - x)/(1 - t) dt + dW; x(0) = 0; 0 < t < 1"))
    for t in (0.5, 0.999, 0.99999):
        assert ks(solution.even_sample(2**14, t), stats.norm(t, (t * (1 - t)) ** 0.5)) < 0.002
    assert solution.check().verdict == "accurate"

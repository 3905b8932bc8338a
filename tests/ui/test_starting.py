"""What the page chooses for a visitor's own equation, and what Undo and a link bring back."""

import json
import math

import numpy as np
import pytest

import fpexplorer as fp
from fpexplorer.plots.scene import Scene
from fpexplorer.settings import Settings
from fpexplorer.training.cores import CoreQueue
from fpexplorer.training.job import Job
from fpexplorer.ui import address
from fpexplorer.ui.state import classroom, editing, from_noise, painting, starting
from fpexplorer.ui.state.place import Place
from fpexplorer.ui.state.session import GAVE_WAY
from tests.laws import line

SPRING = fp.Problem("dx = -k x dt + s dW", parameters={"k": 1, "s": 1})
PLANE = fp.Problem("dx = -x dt + dW1; dy = -y dt + dW2")


@pytest.mark.parametrize(
    ("problem", "start", "spans"),
    [
        (line("0"), 0, (1, 5)),
        (line("x/10", "0.3*x"), 1, (2, 20)),
        (line("1000", domain={"x": {"low": 10}}), 11, (0.01, 0.1)),
        (line("x^3"), 0, (0.02, 0.3)),  # before any path explodes
    ],
)
def test_an_equation_with_no_steady_state_gets_a_start_that_it_leaves_and_a_span_of_its_own(problem, start, spans):
    equation = starting.evolution_of(problem).equation
    assert starting.start_samples(equation) == pytest.approx(start)
    assert spans[0] <= equation.t_end <= spans[1]


@pytest.mark.parametrize("rate", [1, 1e4])
def test_the_span_is_a_few_relaxation_times(rate):
    steady = np.random.default_rng(0).normal(0, (2 * rate) ** -0.5, (4000, 1))
    started = line(f"-{rate}*x", initial={"mean": 2 / rate**0.5})
    assert 3 <= rate * starting.evolution_of(started, steady).equation.t_end <= 10


@pytest.mark.parametrize(
    ("typed", "words"), [({"t_end": "2"}, "needs a start"), ({"equations": "dx = (cos(t) - x) dt + dW"}, "mentions")]
)
def test_what_an_evolution_lacks_is_chosen_and_said(typed, words):
    problem, remark = starting.completed(SPRING, typed)
    assert problem.equation.t_end
    assert problem.equation.initial
    assert words in remark


def painted(problem, stroke):
    scene = Scene(fp.solve(problem), 0.0, (0, 1)[: problem.equation.dimension])
    text = painting.start_text(painting.read_stroke(json.dumps(stroke)), scene)
    return starting.start_samples(editing.edited(problem, {"initial": text}).equation)


def test_a_click_is_a_point_and_a_stroke_is_a_density():
    assert painted(PLANE, [[0.5123, -1]]) == pytest.approx(np.tile([0.51, -1], (starting.TRIAL_PATHS, 1)))
    assert painted(SPRING, [[-1, 0], [0, 0.25], [1, 0.5]]).mean() == pytest.approx(1 / 3, abs=0.08)  # a triangle
    x, y = painted(PLANE, [[-1, -1], [1, 1]]).T
    assert (x.std(), (x - y).std()) == pytest.approx((0.58, 0.18), abs=0.08)
    more = painted(fp.Problem("dx = -x dt + dW", dimension=3), [[1, 0], [2, 0]])
    assert more.mean(0) == pytest.approx([1.5, 0, 0], abs=0.1)


@pytest.mark.slow
def test_from_noise_gives_way_where_it_cannot_work_unless_it_is_asked_for(viewer, unpaced):
    visitor = viewer(SPRING, warm_start=False)
    session = visitor.session
    visitor.type("du = (u - u^3) dt + dW1; dv = (u - v) dt + dW2; dw = (v - w) dt + dW3")
    assert not session.settings.warm_start
    visitor.until(lambda: GAVE_WAY in visitor.html("remark"))
    assert session.settings.warm_start
    visitor.act("noise")
    visitor.until(lambda: session.complete)
    assert (session.settings.warm_start, session.remark) == (False, "")


def test_from_noise_stays_on_however_slow_the_machine_is(viewer, unpaced, monkeypatch):
    visitor = viewer(SPRING, most_seconds=math.inf, warm_start=False)
    session = visitor.session
    monkeypatch.setattr(Job, "seconds", property(lambda job: 60.0 * (job.step + 1)))  # a minute for each step
    visitor.type("dx = (x - x^3) dt + 0.9 dW")
    visitor.until(lambda: session.check)
    assert (session.settings.warm_start, session.remark, session.check.verdict) == (False, "", "accurate")


@pytest.mark.parametrize(
    ("equations", "works"),
    [
        ("dx = v dt; dv = (x - x^3 - v) dt + dW", True),
        ("du = -u dt + dW1; dv = (u - v) dt + dW2; dw = (v - w) dt + dW3", True),
        ("du = -u^3 dt + dW1; dv = (u - v) dt + dW2; dw = (v - w) dt + dW3", False),
    ],
)
def test_it_is_known_beforehand_where_from_noise_cannot_work(equations, works):
    assert from_noise.can_work(fp.Problem(equations)) == works


def test_from_noise_gives_way_when_an_evolution_stalls(viewer, unpaced, monkeypatch):
    monkeypatch.setattr("fpexplorer.solver.tuned.marching.GROWTH", 1.0)  # its steps stay as short as the first
    visitor = viewer(SPRING, warm_start=False)
    visitor.type("dx = (x - x^3) dt + dW; x(0) = 0.5; 0 < t < 7")
    first = visitor.session.trainer
    visitor.until(lambda: GAVE_WAY in visitor.session.remark)
    assert not first.has_finished


def test_only_a_steady_state_that_was_found_accurate_is_drawn_as_the_goal(viewer):
    for settings, drawn in (({"method": "paper", "steps": 0}, False), ({}, True)):
        visitor = viewer(SPRING, **settings)
        visitor.settle()
        visitor.act("flow", "", "[[1, 0.1]]")
        assert visitor.session.problem.equation.t_end
        assert bool(visitor.session.steady) == drawn


def test_undo_takes_back_one_drag_one_setting_or_one_edit(viewer):
    visitor = viewer(SPRING, steps=0)
    session = visitor.session
    visitor.type("dx = -k x^3 dt + s dW")
    for act, name, value in (("drag", "k", 1.1), ("drag", "k", 1.4), ("slide", "k", 1.5), ("slide", "k", 2)):
        visitor.act(act, name, str(value))
    visitor.act("setting", "seed", "4")
    seen = []
    while session.history:
        visitor.act("undo")
        seen.append((session.settings.seed, session.problem.values["k"], "x^3" in editing.box_text(session.problem)))
    assert seen == [(0, 2, True), (0, 1.5, True), (0, 1, True), (0, 1, False)]
    visitor.act("new")
    assert session.settings.seed == 0


def test_a_slider_is_answered_by_a_preview_that_gets_no_verdict(viewer):
    visitor = viewer(SPRING)
    session = visitor.session
    visitor.until(lambda: session.previews.ready)
    visitor.act("drag", "s", "2")
    assert (session.solution, session.check, session.covered) == (None, None, ())
    assert visitor.screen.scene().learned().std() == pytest.approx(2**0.5, rel=0.02)
    visitor.settle()
    assert visitor.screen.scene().solution is session.solution
    assert (session.solution.trained.over, session.check.verdict) == ((), "accurate")


def test_a_drag_ends_the_learning_of_the_previews_that_it_outdates(viewer, monkeypatch):
    cores = CoreQueue(0)  # so that they wait
    monkeypatch.setattr(classroom, "SPARE_CORES", cores)
    visitor = viewer(fp.Problem("dx = -a x dt + b dW; a = 1; b = 1"))
    families = visitor.session.previews
    visitor.until(lambda: len(families._families) == 2)
    calls = dict(families._families)
    visitor.act("drag", "a", "1.5")
    assert calls["b"].wait(60)
    assert (calls["a"].state, calls["b"].state) == ("waiting", "closed")


def test_the_page_says_what_an_equation_inherits_and_what_it_leaves_behind(viewer):
    visitor = viewer(SPRING.replace(domain={"x": {"low": 0}}), steps=0)
    visitor.type("dx = -k x^3 dt + dW")
    assert "Kept from the last equation: the bounds." in visitor.html("remark")
    visitor.act("drop")
    assert not visitor.session.problem.domain
    visitor.act("undo")
    visitor.type("dx = -x dt + dW")
    assert "Left behind with the last equation: the bounds." in visitor.html("remark")


def test_a_start_and_a_span_in_the_box_give_way_to_a_click_and_to_the_fields(viewer):
    visitor = viewer(fp.Problem("dx = -x dt + dW; x(0) = 3; 0 < t < 5"), steps=0)
    session = visitor.session
    visitor.until(lambda: session.solution)
    assert 'value="5"' in visitor.html("options")
    visitor.act("flow", "", "[[-1, 0.1]]")
    visitor.type("2", "t_end")
    assert starting.start_samples(session.problem.equation) == pytest.approx(-1)
    assert session.problem.equation.t_end == 2
    assert "= 3" not in editing.box_text(session.problem)
    visitor.act("settle")
    assert session.problem.equation.t_end is None


def test_a_link_with_a_pin_that_does_not_fit_is_refused():
    place = Place(SPRING, Settings(), pinned=Place(PLANE, Settings()))
    with pytest.raises(fp.ProblemError, match="pinned run"):
        address.read_query(address.query(place))


def test_an_evident_correction_is_one_click(viewer):
    visitor = viewer(SPRING, steps=0)
    visitor.act("field", "equations", "dx = -kx^3 dt + dW")
    assert "<code>dx = -k x^3 dt + dW</code>" in visitor.html("equation")
    visitor.act("mend")
    assert "x^3" in editing.box_text(visitor.session.problem)


def test_the_main_picture_opens_on_the_pair_with_most_structure_until_the_visitor_chooses(viewer):
    def tilted(name):
        return f"du = -u dt + dW1; dv = -v dt + dW2; dw = (5 {name} - 5 w) dt + dW3"

    def axes():
        visitor.until(lambda: visitor.session.complete)
        visitor.look()
        figure = visitor.figures()["landscape"]
        figure = figure["film"][-1] if "film" in figure else figure
        return figure["across"]["label"], figure["up"]["label"]

    visitor = viewer(fp.Problem(tilted("v")))
    assert axes() == ("v", "w")
    visitor.type(tilted("u"))
    assert axes() == ("u", "w")
    visitor.act("variable", "Across", "v")
    visitor.type(tilted("(u + 1)"))
    assert axes() == ("v", "w")
    visitor.act("flow", "", "[[1, 1]]")
    assert axes() == ("v", "w")

import io
import re
from dataclasses import replace
from functools import cache
from xml.etree import ElementTree

import holoviews as hv
import numpy as np
import pytest
from PIL import Image

import fpexplorer as fp
from fpexplorer.plots import shapes, slide
from fpexplorer.plots.figure import Figure, PlotAxis
from fpexplorer.plots.kinds import KINDS
from fpexplorer.plots.request import Request
from fpexplorer.plots.scene import Comparison, Scene
from fpexplorer.problem.stated.problem import preset_names
from fpexplorer.problem.stated.typeset import typeset
from fpexplorer.reference import Reference, find_reference
from fpexplorer.reference.laws import CloudLaw
from tests.laws import line

FAMILY_KINDS = ("bifurcation", "response")
SLOW_KINDS = (*FAMILY_KINDS, "survival", "passages", "passage time")
EXIT = {"x": {"low": -1, "high": 1, "boundary": "absorbing"}}


@cache
def example(name):
    if name == "plane":
        return fp.solve(fp.Problem("dx = (-x - 2y) dt + dW1; dy = (2x - y) dt + dW2"))
    if name == "evolution":
        return fp.solve(fp.Problem.preset("ou-1d-transient"))
    if name == "family":
        return fp.solve(line("m - x", parameters={"m": {"value": 0, "min": -2, "max": 2}}), over=["m"]).at()
    problem = line("m", parameters={"m": 1}, initial={"mean": 0}, domain=EXIT)
    return fp.solve(problem)


def example_for(kind):
    if kind in FAMILY_KINDS:
        return example("family")
    return next(
        one for one in map(example, ("plane", "evolution", "exit")) if KINDS[kind].need.holds(one.problem.equation)
    )


def marks(solution, kind, **options):
    plot = solution.plot(kind=kind, **options)
    return {layer.label: layer for layer in plot}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW_KINDS)) for kind in KINDS]
)
def test_every_kind_draws_on_its_own_and_explains_itself(kind):
    plot = example_for(kind).plot(kind=kind)
    assert not [layer for layer in plot if isinstance(layer, hv.Text)]  # a note on what is missing
    assert hv.render(plot).renderers
    assert len(KINDS[kind].explanation) > 40


def test_the_numbers_in_the_figures_are_the_laws():
    relaxing = example("evolution")
    for curve in marks(relaxing, "mean").values():
        assert curve["mean"] == pytest.approx(3 * np.exp(-curve["t"]), abs=0.03)
    reference = marks(relaxing, "marginal", t=0.5)["reference"]
    assert reference["x"][reference["probability density"].argmax()] == pytest.approx(3 * np.exp(-0.5), abs=0.1)
    assert "reference" not in marks(relaxing, "marginal", reference=False)


def test_the_currents_arrows_turn_with_the_drift():
    arrows = list(example("plane").plot(kind="current"))[-1].array().reshape(-1, 6, 2)
    tails, heads = arrows[:, 0], arrows[:, 1]
    turning = tails[:, 0] * heads[:, 1] - tails[:, 1] * heads[:, 0]
    assert (turning[np.hypot(*tails.T) < 1.5] >= 0).all()
    assert turning.max() > 0.05


@pytest.mark.slow
def test_passages_are_drawn_by_exit_between_their_walls():
    decision = example("exit")
    exits = [
        re.fullmatch(r"(.+): (.+) ± .+%, mean (.+) ± .+", label).groups()
        for label in sorted(marks(decision, "passages"))
    ]
    names, shares, means = zip(*exits, strict=True)
    assert names == ("x high", "x low")
    assert np.array(shares, float) == pytest.approx([88, 12], abs=1)
    assert np.array(means, float) == pytest.approx(np.tanh(1), rel=0.06)  # the same at both walls
    (band,) = (label for label in marks(decision, "survival") if label.startswith("±"))
    assert 0 < float(band[1:]) < 0.002
    walls = marks(decision, "marginal")["absorbing wall"]["x"]
    assert set(walls[np.isfinite(walls)]) == {-1, 1}


@pytest.mark.slow
def test_the_current_on_a_line_is_the_laws_and_ends_at_the_walls():
    curve = next(iter(example("exit").plot(kind="current")))
    inside = np.abs(curve["x"]) < 1
    x = curve["x"][inside]
    mass = np.pi * np.cosh(1) / (1 + np.pi**2 / 4)  # of the survivors' exp(x) cos(πx/2)
    exact = np.exp(x) * (np.cos(np.pi * x / 2) / 2 + np.pi / 4 * np.sin(np.pi * x / 2)) / mass
    assert np.abs(curve["current"][inside] - exact).mean() < 0.15 * np.abs(exact).max()
    assert not curve["current"][~inside].any()


def test_a_mean_shows_no_digit_beyond_its_margin():
    (label,) = set(marks(example("plane"), "integral", formula="1000 + x")) - {"learned", "reference"}
    assert re.fullmatch(r"(999\.9\d|1000\.0\d) ± 0\.01", label)


@pytest.mark.slow
def test_the_mean_passage_time_against_a_parameter():
    drawn = marks(example("exit"), "passage time")
    dots = drawn["reference"]
    measured = drawn["simulated"]
    assert measured["mean time"] == pytest.approx(np.tanh(measured["m"]) / measured["m"], rel=0.03)
    assert dots["mean time"] == pytest.approx(np.tanh(dots["m"]) / dots["m"], rel=0.05)
    for name in ("reference", "simulated"):
        (bars,) = (layer for label, layer in drawn.items() if re.fullmatch(f"{name}: bars up to ± .+%", label))
        m = bars["m"][::3]
        low, high, _ = bars["mean time"].reshape(-1, 3).T
        assert (np.abs((low + high) / 2 - np.tanh(m) / m) < 2 * (high - low)).all()  # four errors
        assert (high < 1.05 * low).all()


@pytest.mark.slow
def test_a_bifurcation_diagram_has_its_reference():
    peaks = marks(example("family"), "bifurcation")["reference's peaks"]
    assert peaks["x"] == pytest.approx(peaks["m"], abs=0.1)
    assert len(peaks) == 8


def test_the_contours_of_a_broad_noisy_cloud_are_two_smooth_lines():
    cloud = np.random.default_rng(0).normal(size=(40_000, 2))
    x, y = shapes.contours(cloud, (-3, 3), (-3, 3))
    radii = np.sqrt(-2 * np.log([0.5, 0.05]))
    assert np.nansum(np.hypot(np.diff(x), np.diff(y))) == pytest.approx(2 * np.pi * radii.sum(), rel=0.04)


def test_a_first_loss_of_zero_does_not_stretch_the_axis():
    solution = fp.Solution(replace(example("plane").trained, losses=np.array([1e-30, 0.5, 0.01])))
    figure = Request("loss").figure(solution, None, fp.Solution)
    assert figure.up.limits[0] > 1e-4
    assert figure.marks[0].x.tolist() == [2, 3]


def test_the_narrow_peak_of_a_start_does_not_flatten_the_end():
    figure = KINDS["marginal"].figure(Scene(fp.solve(line("x", t_end=2, initial={"mean": 0})), 1.0, (0,)))
    assert figure.marks[0].y.max() > figure.up.limits[1] / 6


def test_the_main_picture_says_when_its_bars_are_wider_than_the_peak():
    for noise, said in ((1e-4, True), (1, False)):
        problem = line("-x", noise, t_end=3, initial={"mean": 5})
        comparison = Comparison(find_reference(problem.equation), problem.equation)
        figure = KINDS["landscape"].figure(Scene(fp.solve(problem), 1.0, (0,), comparison))
        assert ("not resolved" in figure.title) == said


@pytest.mark.parametrize(("bounds", "name"), [({}, "implied wall"), ({"x": {"low": 0}}, "reflecting wall")])
def test_a_wall_that_nobody_stated_is_not_called_reflecting(bounds, name):
    solution = fp.solve(line("1 - x", "sqrt(x)", domain=bounds), warm_start=False, steps=0)
    marks = KINDS["marginal"].figure(Scene(solution, 0.0, (0,))).marks
    assert [mark.name for mark in marks if "wall" in mark.name] == [name]


def test_the_contours_of_a_small_cloud_keep_to_its_size():
    cloud = np.random.default_rng(0).normal([0.3, 0.5], [0.01, 1e-4], (40_000, 2))
    x, y = shapes.contours(cloud, (0, 1), (0, 1))
    radii = np.hypot((x - 0.3) / 0.01, (y - 0.5) / 1e-4)
    assert np.nanmax(radii) == pytest.approx(np.sqrt(-2 * np.log(0.05)), rel=0.1)
    assert not np.isfinite(shapes.contours(cloud[:0], (2, 3), (0, 1))).any()


def test_the_axes_hold_a_start_that_is_one_point():
    solution = fp.solve(line("-20x", 0.05, t_end=1, initial={"mean": 0.99}))
    low, high = Scene(solution, 1.0, (0,)).limits()
    assert low < 0 < 0.99 < high


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "los"}, "Did you mean loss"),
        ({"kind": "survival"}, "absorbing"),
        ({"kind": "radius", "variables": ["x"]}, "two variables"),
        ({"kind": "bifurcation"}, "needs a family"),
        ({"kind": "integral", "formula": "z"}, "z"),
    ],
)
def test_a_figure_that_does_not_apply_says_why(options, words):
    with pytest.raises(fp.ProblemError, match=words):
        example("plane").plot(**options)


def test_a_trainers_plot_follows_it():
    with fp.Trainer(line("-x"), method="paper") as trainer:
        shown = hv.renderer("bokeh").get_plot(trainer.plot(kind="loss"))
        for steps in (1, 2, 3):
            trainer.step()
            assert shown.current_frame.Curve.Learned["loss"] == pytest.approx(trainer.losses)
            assert len(trainer.losses) == steps
            lines = [one for one in shown.state.renderers if type(one.glyph).__name__ == "Line"]
            assert [len(one.data_source.data["loss"]) for one in lines] == [steps]


def test_a_slide_is_full_size_and_keeps_text_as_text():
    solution = example("plane")
    figure = Request().figure(solution, None, fp.Solution)
    arguments = figure, r"$\broken{", typeset(solution.problem.model), ["<script>$a$"]
    picture = Image.open(io.BytesIO(slide.slide(*arguments, "png")))
    assert (picture.size, picture.getpixel((2, 2))) == ((1920, 1080), (255, 255, 255, 255))
    assert b"<script>" not in slide.slide(*arguments, "svg")


def test_a_control_character_leaves_a_slide_well_formed():
    assert ElementTree.fromstring(slide.slide(Figure(""), "bell\x07", "x", ["a\x0b--\x1b"], "svg")).tag.endswith("svg")


def test_a_slide_has_plain_ticks_on_a_logarithmic_axis_and_keeps_comparisons():
    falling = Figure("", up=PlotAxis("loss", (1e-7, 1), log=True))
    labels = re.findall(r"<!-- (.*?) -->", slide.slide(falling, "", "x", [], "svg").decode())
    assert {"10⁻⁶", "0.01"} <= set(labels)
    assert slide.equation_lines(r"x \lt 1 \\ x \gt 0 \\ x \ge 2") == ["$x < 1$", "$x > 0$", r"$x \geq 2$"]


def test_the_landscape_is_the_potential_or_else_the_streamlines_of_the_drift():
    def drawn(equations, **options):
        solution = fp.solve(fp.Problem(equations), steps=0)
        figure = Request("landscape", **options).figure(solution, None, fp.Solution)
        return {mark.name: mark for mark in figure.marks}

    curve = drawn("dx = (x - x^3) dt + dW")["potential"]
    x, heights = curve.x[np.isfinite(curve.y)], curve.reading[0] + curve.reading[1] * curve.y[np.isfinite(curve.y)]
    assert heights == pytest.approx((x**2 - 1) ** 2 / 4, abs=0.005)
    assert x.min() < -1.2 < 1.2 < x.max()
    contours = drawn("dx = -x dt + dW1; dy = -4 y dt + dW2", variables=["y", "x"])["potential"]
    lowest = np.split(2 * contours.x**2 + contours.y**2 / 2, np.flatnonzero(np.isnan(contours.x)))[1][1:]
    assert lowest == pytest.approx(lowest.mean(), rel=0.05)
    streams = drawn("dx = (-x - 2y) dt + dW1; dy = (2x - y) dt + dW2")["drift"]
    places = (streams.x + 1j * streams.y).reshape(shapes.STREAMS**2, -1)[:, :2]
    assert np.median(np.diff(places)[:, 0] / places[:, 0] / (-1 + 2j)).imag == pytest.approx(0, abs=1e-3)


def test_a_crowds_drift_and_potential_have_the_means_of_the_learned_samples():
    solution = fp.solve(fp.Problem("dx = (E[x^2] - 4 x) dt + sqrt(8) dW", initial={"mean": 0}))
    mean_square = 8 - np.sqrt(48)  # the stable root of m = 1 + (m/4)²
    drift, landscape = (Request(kind).figure(solution, None, fp.Solution).marks for kind in ("drift", "landscape"))
    assert drift[0].y + 4 * drift[0].x == pytest.approx(mean_square, rel=0.05)
    potential = next(mark for mark in landscape if mark.name == "potential")
    assert potential.x[np.nanargmin(potential.y)] == pytest.approx(mean_square / 4, abs=0.05)


@pytest.mark.slow
def test_a_crowds_reference_is_turned_to_the_learned_phase():
    solution = fp.solve(fp.Problem.preset("kuramoto"), warm_start=False)
    reference = solution.reference().source
    phase = np.angle(np.exp(1j * solution.even_sample(4096)).mean())
    elsewhere = (reference.cloud(0.0) - np.angle(np.exp(1j * reference.cloud(0.0)).mean()) + phase) % (
        2 * np.pi
    ) - np.pi
    opposite = Reference(reference.equation, "exact", "", lambda _: CloudLaw(elsewhere, np.inf))
    comparison = Comparison(opposite, reference.equation)
    drawn = Scene(solution, 0.0, (0,), comparison).reference()
    assert np.exp(1j * drawn).mean() == pytest.approx(0.831 * np.exp(1j * phase), abs=0.02)  # r = I₁(4r) / I₀(4r)
    assert comparison.distance(solution) < 0.02


@pytest.mark.parametrize("name", preset_names())
def test_a_slide_can_typeset_every_preset(name):
    assert r"$\dots$" not in slide.equation_lines(typeset(fp.Problem.preset(name).model))

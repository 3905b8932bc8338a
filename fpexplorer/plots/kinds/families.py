"""The answer against one parameter."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.passages.law import PassageLaw
from fpexplorer.passages.simulated import Passages
from fpexplorer.passages.stops import NO_EXIT
from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Image, Mark, PlotAxis
from fpexplorer.plots.kinds.clouds import BINS
from fpexplorer.plots.kinds.integrals import formula_of, mean_title
from fpexplorer.plots.kinds.kind import ABSORPTION, kind
from fpexplorer.plots.kinds.passages import rounded_up
from fpexplorer.plots.scene import REFERENCE_PLACES, Comparison, Learned, Scene, WithError
from fpexplorer.problem.stated.observables import integrand
from fpexplorer.reference import find_reference
from fpexplorer.work import announce, checkpoint

COLUMNS = 48  # values of the parameter at which the family is drawn
SOLVES = 2  # for each reference, where there is no family
PASSAGE_COLUMNS = 3  # at which paths are simulated, which takes seconds each
ROUGHNESS = 4  # of those paths, whose mean is then right to about the size of its dot
SAMPLES = 4096  # in each column
PROMINENCE = 0.05  # a peak must rise by this share of the highest
PEAK_BINS = 4 * BINS
PEAK_BLUR = 3  # bins
LOG_RATIO = 10  # times that differ by more get a logarithmic axis

_comparisons: WeakKeyDictionary[Learned, dict[tuple[str, float], Comparison | None]] = WeakKeyDictionary()
_simulated_times: WeakKeyDictionary[Learned, dict[tuple[str, float], WithError]] = WeakKeyDictionary()
_solved: WeakKeyDictionary[Learned, dict[tuple[str, float], Learned | None]] = WeakKeyDictionary()


def _parameter_axis(scene: Scene, needs_family: bool = True) -> PlotAxis:
    over = scene.solution.trained.over
    if not over and not needs_family:
        over = tuple(scene.problem.model.ranges)
    if not over:
        raise ProblemError("kind", "this figure needs a family", "Solve with over=[...], and plot family.at().")
    name = scene.parameter or over[0]
    if name not in over:
        raise ProblemError("parameter", f"the family does not cover {shown(name)}", suggestion(name, over))
    low, high = scene.problem.model.ranges[name]
    return PlotAxis(name, (low, high))


def _members(scene: Scene, across: PlotAxis, count: int) -> dict[float, Learned]:
    assert scene.member is not None
    values = shapes.middles(across.limits, count).tolist()
    return {value: scene.member(scene.solution.trained, {across.label: value}) for value in values}


def _swept(scene: Scene, across: PlotAxis) -> dict[float, Learned]:
    """Solutions of their own, on either side of each reference. A value at which the problem is refused is left out."""
    assert scene.member is not None
    known = _solved.setdefault(scene.solution, {})
    values = shapes.middles(across.limits, SOLVES * len(REFERENCE_PLACES)).reshape(-1, SOLVES)
    chosen = values[sorted(REFERENCE_PLACES[: scene.references])].ravel().tolist()
    for value in chosen:
        if (across.label, value) not in known:
            announce(f"solving for {across.label} = {value:.3g}")
            try:
                known[across.label, value] = scene.member(scene.solution.trained, {across.label: value})
            except ProblemError:
                known[across.label, value] = None
    return {value: solution for value in chosen if (solution := known[across.label, value])}


def _clouds(scene: Scene, members: dict[float, Learned]) -> list[np.ndarray]:
    checkpoint()
    count = min(SAMPLES, len(scene.learned()))
    return [member.even_sample(count, scene.t) for member in members.values()]


def _reference_at(scene: Scene, name: str, value: float) -> Comparison | None:
    """None where there is no reference, or where it is in doubt."""
    known = _comparisons.setdefault(scene.solution, {})
    if (name, value) not in known:
        announce(f"finding a reference for {name} = {value:.3g}")
        equation = scene.problem.at(**{name: value}).equation
        try:
            reference = find_reference(equation)
            known[name, value] = None if reference.doubt else Comparison(reference, equation)
        except ProblemError:
            known[name, value] = None
    return known[name, value]


def _references(scene: Scene, across: PlotAxis) -> dict[float, Comparison]:
    """An independent answer at some values of the parameter."""
    values = shapes.middles(across.limits, len(REFERENCE_PLACES)).tolist()
    chosen = [values[place] for place in sorted(REFERENCE_PLACES[: scene.references])]
    return {value: known for value in chosen if (known := _reference_at(scene, across.label, value))}


def _reference_clouds(scene: Scene, across: PlotAxis) -> dict[float, np.ndarray]:
    clouds = {}
    for value, known in _references(scene, across).items():
        if scene.member and not scene.sweeps:
            clouds[value] = known.cloud_facing(
                scene.member(scene.solution.trained, {across.label: value}), scene.fraction
            )
        else:
            clouds[value] = known.cloud(scene.fraction)
    return {value: cloud for value, cloud in clouds.items() if cloud is not None and len(cloud)}


def _reference_dots(points: list[tuple[float, float]], name: str = "reference") -> list[Mark]:
    x, y = np.array(points).reshape(-1, 2).T
    return [Mark(name, "dots", x, y, palette.REFERENCE, size=10)] if points else []


def _peaks(values: np.ndarray, limits: shapes.Limits) -> np.ndarray:
    from scipy import signal  # which takes half a second

    heights = ndimage.gaussian_filter1d(shapes.histogram(values, limits, PEAK_BINS), PEAK_BLUR)
    indices = signal.find_peaks(np.r_[0, heights, 0], prominence=PROMINENCE * heights.max())[0] - 1
    return shapes.middles(limits, PEAK_BINS)[indices]


@kind("bifurcation", "Bifurcation diagram", slow=True)
def bifurcation(scene: Scene) -> Figure:
    """The learned density at each value of the parameter, relative to its peak there. The dots are the peaks of
    references that were found one by one.
    """
    across = _parameter_axis(scene)
    variable = scene.pair[0]
    clouds = _clouds(scene, _members(scene, across, COLUMNS))
    low, high = shapes.padded(shapes.union(shapes.bulk(cloud[:, variable]) for cloud in clouds), 0.05)
    domain = scene.equation.domain
    limits = max(low, domain.low[variable].item()), min(high, domain.high[variable].item())
    image = np.stack([shapes.histogram(cloud[:, variable], limits, BINS) for cloud in clouds], 1)
    references = _reference_clouds(scene, across)
    peaks = [(value, peak) for value, cloud in references.items() for peak in _peaks(cloud[:, variable], limits)]
    relative = Image(image / image.max(0).clip(1e-300), (0, 1), palette.AMOUNTS)
    return Figure("", across, PlotAxis(scene.names[0], limits), _reference_dots(peaks, "reference's peaks"), relative)


@kind("response", "Mean of a formula", slow=True)
def response(scene: Scene) -> Figure:
    """A formula's mean against the parameter. A blue line comes from one network for all values, which rounds off a
    sharp corner. Blue dots come from a network each.
    """
    across = _parameter_axis(scene, needs_family=not scene.sweeps)
    text = formula_of(scene)

    def mean(value: float, cloud: np.ndarray) -> float:
        return float(integrand(scene.problem.at(**{across.label: value}), text)(cloud, scene.t or 0).mean())

    members = _swept(scene, across) if scene.sweeps else _members(scene, across, COLUMNS // 2)
    means = np.array([mean(value, cloud) for value, cloud in zip(members, _clouds(scene, members), strict=True)])
    known = [(value, mean(value, cloud)) for value, cloud in _reference_clouds(scene, across).items()]
    learned = Mark("learned", "line", np.array(list(members)), means, scene.colour, size=3)
    marks = [replace(learned, shape="dots", size=10) if scene.sweeps else learned, *_reference_dots(known)]
    limits = shapes.padded(shapes.union(shapes.bulk(mark.y) for mark in marks))
    return Figure(mean_title(scene, text), across, PlotAxis("mean", limits), marks)


def _mean_time(law: PassageLaw) -> WithError:
    """Of the passages that end. A grid has no error of chance, and its coarser rivals tell that of the mesh."""
    if law.simulated:
        return law.mean(lambda stops: stops.times, lambda stops: stops.exits != NO_EXIT)
    gaps = [share * abs(rival.mean_time - law.mean_time) for share, rival in law.rivals]
    return law.mean_time, max(gaps, default=np.nan)


def _with_error_bars(name: str, times: dict[float, WithError], colour: str) -> list[Mark]:
    """Most bars are shorter than their dots, so the legend gives the largest."""
    if not times:
        return []
    values = np.array(list(times))
    means, errors = np.array(list(times.values())).T
    marks = [Mark(name, "dots", values, means, colour, size=10)]
    if (known := np.isfinite(errors) & (means > 0)).any():
        ends = np.column_stack([means - errors, means + errors, np.nan * means]).ravel()
        words = f"{name}: bars up to ± {rounded_up(100 * (errors[known] / means[known]).max())}%"
        marks.append(Mark(words, "line", values.repeat(3), ends, colour))
    return marks


def _simulated_time(scene: Scene, name: str, value: float) -> WithError:
    """NaN where the problem is refused at this value, or the simulation is in doubt."""
    known = _simulated_times.setdefault(scene.solution, {})
    if (name, value) not in known:
        try:
            law = Passages(scene.problem.at(**{name: value}).equation, seed=0, roughness=ROUGHNESS).law
            known[name, value] = (np.nan, np.nan) if law.doubt else _mean_time(law)
        except ProblemError:
            known[name, value] = np.nan, np.nan
    return known[name, value]


@kind("passage time", "Mean passage time", ABSORPTION, timed=False, slow=True)
def passage_time(scene: Scene) -> Figure:
    """The mean time until a path is absorbed, at some values of the parameter: from references, and measured on
    simulated paths. Each has an error bar. With an end time, it is the mean of the paths that are absorbed by then.
    """
    across = _parameter_axis(scene, needs_family=False)
    laws = {value: known.reference.absorptions.law for value, known in _references(scene, across).items()}
    marks = _with_error_bars("reference", {value: _mean_time(law) for value, law in laws.items()}, palette.REFERENCE)
    if marks:
        marks.append(Mark("guide", "line", marks[0].x, marks[0].y, palette.REFERENCE, size=1.5, unlisted=True))
    if scene.simulates or not marks:
        values = shapes.middles(across.limits, PASSAGE_COLUMNS).tolist()
        measured = {value: _simulated_time(scene, across.label, value) for value in values}
        marks += _with_error_bars("simulated", measured, scene.colour)
    times = np.concatenate([mark.y for mark in marks])
    if not (times > 0).any():
        return Figure("", across, note="No path is absorbed.")
    shortest = times[times > 0].min()
    longest = times[times > 0].max()
    if longest > LOG_RATIO * shortest:
        return Figure("", across, PlotAxis("mean time", (shortest / 1.5, longest * 1.5), log=True), marks)
    return Figure("", across, PlotAxis("mean time", (0, 1.15 * longest)), marks)

"""Monte Carlo integration with the sampler."""

import numpy as np

from fpexplorer import formula
from fpexplorer.plots import palette, shapes
from fpexplorer.plots.figure import Figure, Mark, PlotAxis
from fpexplorer.plots.kinds.kind import kind
from fpexplorer.plots.scene import Scene
from fpexplorer.problem.stated.observables import integrand

OVERSAMPLING = 2  # times the samples of the other figures
TITLE_LENGTH = 36  # characters
MOST_DECIMALS = 6  # beyond these a margin gets an exponent


def formula_of(scene: Scene) -> str:
    return scene.formula or f"{scene.names[0]}^2"


def mean_title(scene: Scene, text: str) -> str:
    understood = formula.text(scene.problem.model.scope.tree(text, "formula"))
    if len(understood) > TITLE_LENGTH:
        understood = f"{understood[:TITLE_LENGTH]}…"
    return f"E[{understood}]"


def _with_margin(value: float, margin: float) -> str:
    """Such as 4.00 ± 0.02: the value has no digit beyond the margin's first."""
    if not 0 < margin < np.inf:
        return f"{value:.3g}"
    decimals = -int(np.floor(np.log10(margin)))
    rounded = round(float(value), decimals)
    if 0 <= decimals <= MOST_DECIMALS:
        return f"{rounded:z.{decimals}f} ± {margin:.{decimals}f}"
    return f"{rounded:z.12g} ± {margin:.1g}"


@kind("integral", "Integral", log="across")
def integral(scene: Scene) -> Figure:
    """A formula's mean over more and more independent samples, in a band of two standard errors."""
    text = formula_of(scene)
    function = integrand(scene.problem, text)
    samples = scene.solution.sample(OVERSAMPLING * len(scene.learned()), scene.t, seed=5)
    sizes, means, errors = shapes.running_mean(function(samples, scene.t or 0))
    band = np.r_[means - 2 * errors, (means + 2 * errors)[::-1]]
    estimate = _with_margin(means[-1], 2 * errors[-1])
    marks = [
        Mark(estimate, "area", np.r_[sizes, sizes[::-1]], band, scene.colour, opacity=0.25),
        Mark("learned", "line", sizes, means, scene.colour),
    ]
    centre = means[-1]
    if (reference := scene.reference()) is not None and len(reference):
        centre = function(reference, scene.t or 0).mean()
        marks.append(Mark("reference", "line", sizes[[0, -1]], np.full(2, centre), palette.REFERENCE, dashed=True))
    early_band = 2.5 * errors[len(errors) // 4]  # the band fits the axis from a quarter of the way on
    reach = max(early_band, 1.5 * abs(means[-1] - centre), 1e-9 * abs(centre)) or 1
    across = PlotAxis("samples", (sizes[0], sizes[-1]), log=True)
    return Figure(mean_title(scene, text), across, PlotAxis("mean", (centre - reach, centre + reach)), marks)

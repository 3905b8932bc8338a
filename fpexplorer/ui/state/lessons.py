"""Runs that are set up to show one thing. Their settings and their pin end with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fpexplorer.problem import Problem


@dataclass(frozen=True)
class Lesson:
    """With `pinned` settings, that run comes first and stays under the other. `words` replace the preset's caption."""

    title: str
    preset: str
    words: str = ""
    changes: Mapping[str, Any] = field(default_factory=dict)  # to the preset's fields
    settings: Mapping[str, Any] = field(default_factory=dict)
    pinned: Mapping[str, Any] | None = None
    tab: str = "Live"
    slow: bool = False
    family: tuple[str, ...] = ()
    formula: str = ""  # whose mean is drawn against the first slider: from the family, or from a run for each value

    @cached_property
    def problem(self) -> Problem:
        """One for all visitors, which halves what a page costs the server. No session changes a problem in place."""
        return Problem.preset(self.preset).replace(**self.changes)


# A network so small, and waves so short, that it settles in one well within seconds. The seed decides in which.
SMALL_RECIPE = {
    "base_dimension": 1,
    "layers": [4],
    "waves": 24,
    "wave_deviation": 6,
    "ascents": 0,
    "rates": [0.08, 0.01],
    "final_rate": 0,
    "steps": 400,
}
# The ring's recipe, cut down to what a class will watch.
LIGHT_RECIPE = {
    "base_dimension": 4,
    "waves": 100,
    "batch": 512,
    "draws": "even",
    "sharpness": 8,
    "wave_deviation": 1.4,
    "final_rate": 0,
    "steps": 700,
}
OPENING = Lesson("From a blob to a ring", "ring", settings={"warm_start": False})
_LESSONS = [
    OPENING,
    Lesson(
        "Watch the adversary",
        "ring",
        "At each step the adversary finds the test function that the samples satisfy worst, and the network answers. "
        "No path is simulated, and the reference is never seen.",
        settings={"warm_start": False},
        tab="Method",
        slow=True,
    ),
    Lesson(
        "Paper against tuned",
        "ring",
        "The tuned method runs first, and stays in green. Then the paper's method takes some hundred light steps "
        "towards the same ring. The preset's own recipe is longer, and gets closer.",
        changes={"paper": LIGHT_RECIPE},
        settings={"method": "paper"},
        pinned={"warm_start": False},
    ),
    Lesson(
        "Small loss, wrong answer",
        "tilted-well",
        "The paper's method runs twice, from two seeds. Green finds the deep well, which holds nearly all of the mass. "
        "Blue finds the other, and its loss is as small: each well is in balance by itself. Only the reference tells.",
        changes={"parameters": {"sigma": 0.4, "tilt": 0.3}, "paper": SMALL_RECIPE},
        settings={"method": "paper", "seed": 19},
        pinned={"method": "paper", "seed": 3},
    ),
    Lesson(
        "A bifurcation",
        "pitchfork",
        "One family learns every value of mu. Its single peak splits in two as mu passes zero.",
        tab="Sliders",
        family=("mu",),
    ),
    Lesson(
        "Falling into step",
        "kuramoto",
        "Drag the coupling K through 2. Below it the phases are spread evenly, and above it the crowd falls into step. "
        "Phases are measured from the crowd's own, so the mean of cos(x) is its order. Each blue dot is one solve.",
        changes={
            "equations": "dx = -K E[cos(x)] sin(x) dt + sqrt(2) dW\n-pi < x < pi periodic",
            "initial": {"mean": 0},
            "parameters": {"K": {"value": 3, "min": 0, "max": 4}},
        },
        settings={"warm_start": False},  # near K = 2, paths take too long to settle
        tab="Sliders",
        formula="cos(x)",
    ),
    Lesson(
        "The Arrhenius law",
        "kramers",
        "The mean time to escape grows like exp(barrier), in units of kT: nearly a straight line on this logarithmic "
        "axis. The orange dots are references, and the blue ones are measured on simulated paths.",
        changes={
            "equations": "dx = -V'(x) dt + sqrt(2) dW\nV = barrier (x^2 - 1)^2",
            "parameters": {"barrier": {"value": 4, "min": 2, "max": 8}},
        },
        tab="Sliders",
    ),
]
LESSONS = {lesson.title: lesson for lesson in _LESSONS}

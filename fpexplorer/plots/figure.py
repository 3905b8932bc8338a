"""A figure as plain numbers, which knows of no plotting library."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fpexplorer.plots.shapes import Limits


@dataclass(frozen=True)
class PlotAxis:
    label: str = ""
    limits: Limits = (0.0, 1.0)
    log: bool = False
    whole: bool = False  # whether only whole numbers make sense as ticks
    positive: bool = False  # whether the part below zero holds something else, and so has no ticks


@dataclass(frozen=True, eq=False)
class Mark:
    """Dots, a line with NaN in its gaps, or the area inside a polygon.

    `name` is unique in its figure, and the legend shows it unless the mark is `unlisted`. `size` is in pixels. A mark
    that `glides` keeps the order of its points over time, so that a player may move them between two times. A
    curve on a scale of its own stands for `reading[0] + reading[1] * y`.
    """

    name: str
    shape: Literal["dots", "line", "area"]
    x: np.ndarray
    y: np.ndarray
    colour: str
    size: float = 2
    opacity: float = 1
    dashed: bool = False
    unlisted: bool = False
    glides: bool = False
    reading: tuple[float, float] = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Image:
    """`values` has rows that run up, and fills the axes' limits. `colours` are stops from the palette."""

    values: np.ndarray
    limits: Limits
    colours: tuple[str, ...]
    scaled: bool = True  # whether it gets a colour bar


@dataclass(frozen=True, eq=False)
class Figure:
    """A `note` says what is missing, and why. In a `square` figure, both axes should have the same scale."""

    title: str
    across: PlotAxis = PlotAxis()
    up: PlotAxis = PlotAxis()
    marks: list[Mark] = field(default_factory=list)
    image: Image | None = None
    note: str = ""
    square: bool = False

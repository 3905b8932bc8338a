"""A figure as HoloViews, to compose in a notebook or in a Panel app."""

import itertools
import sys
import threading
from collections.abc import Callable
from typing import Any

import holoviews as hv
import numpy as np
import param

from fpexplorer.plots import notebook, palette
from fpexplorer.plots.figure import Figure, Mark, PlotAxis

WIDTH = 420
HEIGHT = 340
DOT_SCALE = 0.75  # these plots are smaller than the dashboard's, which the sizes are chosen for

_blanks = itertools.cycle(range(1, 101))  # the lengths of blank labels


def load_bokeh() -> None:
    if "bokeh" not in hv.Store.renderers or ("ipykernel" in sys.modules and not hv.extension._loaded):
        hv.extension("bokeh", inline=True, logo=False)


def _dimension(axis: PlotAxis) -> hv.Dimension:
    """HoloViews links the axes that have one label, for good. So an axis that has none yet gets a blank of its own."""
    if not axis.label:
        return hv.Dimension(" " * next(_blanks))
    return hv.Dimension("probability density" if axis.label == "density" else axis.label)


def _element(mark: Mark, dimensions: list[hv.Dimension], legend: bool) -> hv.Element:
    label = "" if mark.unlisted else mark.name
    style: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity, "show_legend": legend and not mark.unlisted}
    if mark.shape == "dots":
        return hv.Scatter((mark.x, mark.y), *dimensions, label=label).opts(size=DOT_SCALE * mark.size, **style)
    if mark.shape == "line":
        dash = "dashed" if mark.dashed else "solid"
        return hv.Curve((mark.x, mark.y), *dimensions, label=label).opts(line_width=mark.size, line_dash=dash, **style)
    polygon = np.column_stack([mark.x, mark.y])
    return hv.Polygons([polygon], dimensions, label=label).opts(line_alpha=0, **style)


def _middle(axis: PlotAxis) -> float:
    return float(np.mean(axis.limits))


def overlay(figure: Figure, legend: bool = True) -> hv.Overlay:
    load_bokeh()
    dimensions = [_dimension(figure.across), _dimension(figure.up)]
    layers = []
    if image := figure.image:
        (left, right), (bottom, top) = figure.across.limits, figure.up.limits
        picture = hv.Image(image.values[::-1], dimensions, "value", bounds=(left, bottom, right, top))
        layers.append(
            picture.opts(
                cmap=palette.shades(image.colours), clim=image.limits, colorbar=image.scaled, show_legend=False
            )
        )
    layers += [_element(mark, dimensions, legend) for mark in figure.marks]
    if figure.note:
        words = hv.Text(_middle(figure.across), _middle(figure.up), figure.note, kdims=dimensions)
        layers.append(words.opts(color=palette.NEUTRAL, show_legend=False))
    axes = {"xlim": figure.across.limits, "ylim": figure.up.limits, "logx": figure.across.log, "logy": figure.up.log}
    composed = hv.Overlay([layer.opts(framewise=True) for layer in layers])
    return composed.opts(width=WIDTH, height=HEIGHT, legend_position="top", show_legend=legend, framewise=True, **axes)


def following(source: param.Parameterized, name: str, draw: Callable[[], Figure]) -> hv.DynamicMap:
    """A plot that is drawn again when the parameter `name` of `source` changes, but never has two drawings due."""
    load_bokeh()
    notebook.send_messages_whole()
    stream = hv.streams.Counter()
    due = threading.Event()

    def changed(_: object) -> None:
        if not due.is_set():
            due.set()
            stream.event()

    def frame(counter: int) -> hv.Overlay:
        due.clear()
        return overlay(draw(), legend=False)  # Bokeh fails at adding one to a plot that is already shown

    source.param.watch(changed, name)
    return hv.DynamicMap(frame, streams=[stream])

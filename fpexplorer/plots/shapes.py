"""From clouds of samples to the curves and images that the plots draw."""

from collections.abc import Callable, Iterable, Sequence

import contourpy
import numpy as np
from scipy import ndimage

Limits = tuple[float, float]

TAIL = 0.002  # the share of a cloud that may lie off each end of an axis
MARGIN = 0.12  # of a range, added at each end
RANGE_SAMPLES = 4096  # enough to find a range
ROUNDING_STEPS = 8  # an axis ends on a grid with at least this many steps along it
ENCLOSED = (0.5, 0.95)  # the shares of the mass within the contours
MANY_POINTS = 30_000  # these bear a fine grid for their contours, and fewer get a coarse one
FINE_GRID = (128, 1.3)  # bins along an axis, and the least blur in bins
COARSE_GRID = (48, 1.8)
WIDER_BLURS = (1.5, 2.2, 3.3)  # times the least, which are tried in turn
SMALL_CLOUD = 0.5  # of an axis: a cloud that needs less, with its margins, gets a grid of its own for its contours
FIRST_MEAN = 20  # samples: fewer have no standard error to speak of
RUNNING_MEANS = 60
ARROW_LENGTH = 0.9  # of a cell, at most
BARB_WIDTH = 0.17  # of an arrow's length
STREAMS = 10  # along each axis
STREAM_STEPS = 8  # in each streamline
STREAM_LENGTH = 0.13  # of the picture's side
STREAM_BARB = (0.012, 0.005)  # the length and half the width of an arrowhead, in the same unit


def bulk(values: np.ndarray) -> Limits | None:
    """The range that holds nearly all of the values, if there are any."""
    some = values[:RANGE_SAMPLES]
    finite = some[np.isfinite(some)]
    return (float(np.quantile(finite, TAIL)), float(np.quantile(finite, 1 - TAIL))) if len(finite) else None


def union(spans: Iterable[Limits | None]) -> Limits | None:
    ends = [end for span in spans if span for end in span]
    return (min(ends), max(ends)) if ends else None


def padded(span: Limits | None, margin: float = MARGIN) -> Limits:
    """With a margin at each end. A single point gets a thousandth of its size, or 1 at zero."""
    low, high = span or (0.0, 0.0)
    room = margin * (high - low) or 1e-3 * abs(low) or 1.0
    return low - room, high + room


def rounded(span: Limits) -> Limits:
    """Widened to a coarse grid, so that an axis does not tremble with what it shows."""
    grain = 2.0 ** np.floor(np.log2((span[1] - span[0]) / ROUNDING_STEPS))
    return float(np.floor(span[0] / grain) * grain), float(np.ceil(span[1] / grain) * grain)


def _cells(values: np.ndarray, limits: Limits, bins: int) -> np.ndarray:
    """Each value's bin, counted from 1. The bins 0 and bins + 1 take what lies outside."""
    place = (values - limits[0]) * (bins / (limits[1] - limits[0])) + 1
    return np.nan_to_num(place).clip(0, bins + 1).astype(np.intp)


def middles(limits: Limits, bins: int) -> np.ndarray:
    return limits[0] + (np.arange(bins) + 0.5) * (limits[1] - limits[0]) / bins


def histogram(values: np.ndarray, limits: Limits, bins: int) -> np.ndarray:
    """The density in equal bins."""
    counts = np.bincount(_cells(values, limits, bins), minlength=bins + 2)[1:-1]
    return counts * (bins / (limits[1] - limits[0]) / max(len(values), 1))


def lattice(limits: Sequence[Limits], count: int) -> np.ndarray:
    """The middles of a grid's cells, with shape (count ** axes, axes). The first axis runs fastest."""
    return np.stack(np.meshgrid(*(middles(span, count) for span in limits)), -1).reshape(-1, len(limits))


def outline(limits: Limits, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A histogram's bars as one polygon."""
    return np.linspace(*limits, len(heights) + 1).repeat(2), np.r_[0, heights.repeat(2), 0]


def heat(points: np.ndarray, across: Limits, up: Limits, bins: int = 72, blur: float = 1.0) -> np.ndarray:
    """The density of points (count, 2), with rows that run up."""
    cells = _cells(points[:, 1], up, bins) * (bins + 2) + _cells(points[:, 0], across, bins)
    counts = np.bincount(cells, minlength=(bins + 2) ** 2).reshape(bins + 2, -1)[1:-1, 1:-1]
    area = (across[1] - across[0]) * (up[1] - up[0]) / bins**2
    return ndimage.gaussian_filter(counts / (area * max(len(points), 1)), blur)


def level_lines(image: np.ndarray, across: Limits, up: Limits, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Contours as one line with NaN in the gaps."""
    tracer = contourpy.contour_generator(middles(across, image.shape[1]), middles(up, len(image)), image)
    gap = np.full((1, 2), np.nan)
    line = np.concatenate(
        [gap, *(part for level in levels for piece in tracer.lines(level) for part in (np.asarray(piece), gap))]
    )
    return line[:, 0], line[:, 1]


def _best_blur(first: np.ndarray, second: np.ndarray, least: float) -> float:
    """By cross-validation: the blur with which the histogram of half of a cloud comes nearest to the other half's."""

    def misfit(blur: float) -> float:
        return float(np.square(ndimage.gaussian_filter(first, blur) - second).sum())

    best = misfit(least), least
    for factor in WIDER_BLURS:
        if (tried := (misfit(factor * least), factor * least)) > best:
            break
        best = tried
    return best[1]


def _grid_span(values: np.ndarray, axis: Limits) -> Limits:
    """On a grid over a much longer axis, the blur would draw a cloud's lines far outside it."""
    low, high = padded(bulk(values), 2 * MARGIN)
    own = max(low, axis[0]), min(high, axis[1])
    return own if 0 < own[1] - own[0] < SMALL_CLOUD * (axis[1] - axis[0]) else axis


def contours(points: np.ndarray, across: Limits, up: Limits) -> tuple[np.ndarray, np.ndarray]:
    """The lines that enclose 50% and 95% of the mass. A broad, noisy cloud is blurred more, or they would meander."""
    across = _grid_span(points[:, 0], across)
    up = _grid_span(points[:, 1], up)
    bins, least = FINE_GRID if len(points) > MANY_POINTS else COARSE_GRID
    first, second = (heat(half, across, up, bins, blur=0) for half in np.array_split(points, 2))
    image = ndimage.gaussian_filter((first + second) / 2, _best_blur(first, second, least))
    ranked = np.sort(image.ravel())[::-1]
    levels = ranked[np.searchsorted(ranked.cumsum(), np.array(ENCLOSED) * ranked.sum()).clip(max=len(ranked) - 1)]
    return level_lines(image, across, up, levels[levels > 0])


def running_mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sample sizes, and the mean and its standard error at each."""
    sizes = np.unique(np.geomspace(FIRST_MEAN, len(values), RUNNING_MEANS).astype(int))
    centred = values - values.mean()
    means = centred.cumsum()[sizes - 1] / sizes
    variances = (np.square(centred).cumsum()[sizes - 1] / sizes - means**2).clip(0)
    return sizes, means + values.mean(), np.sqrt(variances / (sizes - 1))


def arrows(points: np.ndarray, vectors: np.ndarray, cell: np.ndarray, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """Arrows as one line with NaN in the gaps.

    Their lengths saturate at a cell, so that slow regions still show. A `typical` speed, in cells, gets 3/4 of it.
    """
    scaled = np.nan_to_num(vectors / cell, posinf=0, neginf=0)
    speed = np.hypot(*scaled.T)[:, None]
    shaft = ARROW_LENGTH * scaled / (speed + typical / 3 + 1e-300)
    side = shaft[:, ::-1] * [-BARB_WIDTH, BARB_WIDTH]
    tip = shaft / 2
    neck = shaft / 6
    gap = shaft * np.nan
    offsets = np.stack([-tip, tip, neck + side, tip, neck - side, gap], 1)
    line = (points[:, None] + offsets * cell).reshape(-1, 2)
    return line[:, 0], line[:, 1]


def streamlines(field: Callable[[np.ndarray], np.ndarray], limits: Sequence[Limits]) -> tuple[np.ndarray, np.ndarray]:
    """Short curves along a field in a plane, each with an arrowhead, as one line with NaN in the gaps."""
    sides = np.ptp(limits, axis=1)
    step = STREAM_LENGTH / STREAM_STEPS

    def heading(points: np.ndarray) -> np.ndarray:
        scaled = field(points) / sides
        with np.errstate(invalid="ignore"):  # where the field vanishes, there is no line
            return scaled / np.hypot(*scaled.T)[:, None]

    points = lattice(limits, STREAMS)
    way = heading(points)
    line = [points]
    for _ in range(STREAM_STEPS):  # the midpoint rule
        ahead = heading(np.nan_to_num(points + step / 2 * way * sides))
        onward = (ahead * way).sum(1, keepdims=True) > 0  # a line ends where the field turns it back
        way = np.where(onward, ahead, way)
        points = points + onward * step * way * sides
        line.append(points)
    back = STREAM_BARB[0] * way * sides
    side = STREAM_BARB[1] * way[:, ::-1] * [-1, 1] * sides
    x, y = np.stack([*line, points - back + side, points, points - back - side, points * np.nan], 1).reshape(-1, 2).T
    return x, y

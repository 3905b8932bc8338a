"""Projection pursuit among the variables: the pair in which a cloud looks least like a Gaussian."""

from itertools import combinations

import numpy as np
from scipy import special

SAMPLES = 2048  # enough to fill the cells, and quick enough for every snapshot of a run
CELLS = 8  # along each axis
CANDIDATES = 10  # variables whose pairs are compared: those that are least Gaussian on their own
CORRELATION_WEIGHT = 0.4  # in nats. A tilted ellipse shows more than a round blob, and less than two peaks
THINNEST = 1e-6  # of a variance: with less left to it, one variable is a linear function of the other
CLEAR_LEAD = 0.02  # in nats, beyond the negentropy that chance alone gives
ROUGH_LEAD = 0.15  # likewise for a sampler that is still being trained, whose lumps are no structure
CLEAR_RATIO = 1.25  # so that one of many like pairs, as on a ring of sites, does not displace another

_EDGES = special.ndtri(np.arange(1, CELLS) / CELLS)  # of cells that a standard Gaussian fills equally


def _negentropy(*columns: np.ndarray) -> float:
    """The Kullback-Leibler divergence from independent standard Gaussians, over the cells."""
    shape = (CELLS,) * len(columns)
    cells = np.ravel_multi_index([np.searchsorted(_EDGES, column) for column in columns], shape)
    return float(np.log(np.prod(shape)) - special.entr(np.bincount(cells) / len(cells)).sum())


def _structure(x: np.ndarray, y: np.ndarray) -> float:
    """(1 − ρ²)(J + cρ²), for two standardised variables with the correlation ρ.

    J is their negentropy once the correlation is taken out. The first factor is there because a cloud that lies along
    a straight line hides its shape.
    """
    correlation = float(x @ y) / len(x)
    unexplained = 1 - correlation**2
    if unexplained < THINNEST:
        return 0.0
    negentropy = _negentropy(x, (y - correlation * x) / unexplained**0.5)
    return unexplained * (negentropy + CORRELATION_WEIGHT * correlation**2)


def most_structured_pair(cloud: np.ndarray, shown: tuple[int, ...], rough: bool = False) -> tuple[int, ...]:
    """For samples (count, dimension). The pair that is `shown` stays, unless another is clearly better."""
    points = cloud[np.isfinite(cloud).all(1)][:SAMPLES].astype(float)
    if len(points) < CELLS**2:
        return shown
    varying = np.flatnonzero(np.ptp(points, axis=0)).tolist()
    columns = {index: (points[:, index] - points[:, index].mean()) / points[:, index].std() for index in varying}
    candidates = sorted(varying, key=lambda index: -_negentropy(columns[index]))[:CANDIDATES]
    own = tuple(sorted(shown))
    pairs: list[tuple[int, ...]] = [own] if set(own) <= set(varying) else []
    pairs += combinations(sorted(candidates), 2)
    scores = {pair: _structure(*(columns[index] for index in pair)) for pair in pairs}
    best = max(scores, key=scores.__getitem__, default=own)
    lead = (ROUGH_LEAD if rough else CLEAR_LEAD) + CELLS**2 / (2 * len(points))
    return best if scores.get(best, 0) > CLEAR_RATIO * scores.get(own, 0) + lead else shown

"""Quadratures for the sizes of jumps that are fine enough for an exit, where even the rarest jump may matter.

Each gives the landings from every point in the order of their sizes, so that a landing can stand for a range.
"""

import math

import numpy as np
import torch
from torch import Tensor

from fpexplorer.problem.evaluation.coefficients import Inputs
from fpexplorer.problem.evaluation.jumps import Jumps, Landings, Poisson, Stable

TABULATED_DECADES = 20.0  # of the lengths of stable jumps, from a part of the finest cell to beyond the mesh
REACH = 8.2  # in a mark's normal score, beyond which its quantile is lost in rounding
FULL_NODES = 2048  # with fewer, that reach is held back, so that refinement shows what the rarest jumps do
HELD_BACK = 0.25  # for each halving of the nodes, which cuts off seven times as much of the tail
FINER = 64  # times as many scores find where a size changes abruptly
DRAWS_PER_NODE = (256, 16)  # of several marks: if they are sorted at one point, and if at every point
WIDER = 1.5  # than a mark's normal score are those draws spread, so as to show its tails
ORDERLY = 1.001  # times their range is the way through sizes that are in order, but for rounding


def _scores(nodes: int) -> Tensor:
    reach = REACH - HELD_BACK * max(math.log2(FULL_NODES / nodes), 0)
    return reach * (2 * torch.arange(nodes, dtype=torch.float64) + 1 - nodes) / nodes


def _draws(marks: int, least: int) -> tuple[Tensor, Tensor]:
    """The levels (marks, count) of Sobol's points, and their weights."""
    count = 2 ** math.ceil(math.log2(least))
    sobol = torch.quasirandom.SobolEngine(marks, scramble=True, seed=count)
    scores = (WIDER * torch.special.ndtri(sobol.draw(count, dtype=torch.float64).T)).clamp(-REACH, REACH)
    return torch.special.ndtr(scores), ((WIDER**-2 - 1) * scores.square().sum(0) / 2).softmax(0)


def _moves(term: Poisson, x: Tensor, inputs: Inputs, levels: Tensor) -> Tensor:
    """From the points x (1, count), with shape (levels, 1, count)."""
    return term.moves(x.expand(levels.shape[1], *x.shape), inputs, levels[..., None, None].__getitem__)


def in_order(term: Jumps, x: Tensor, inputs: Inputs, finest: Tensor, nodes: int) -> Landings:
    """The trapezoidal rule in the normal score of the size. Several marks are picked by the sizes at one point.

    The way between two scores is shared out by how near its sizes are to theirs, so a size may change abruptly.
    """
    if isinstance(term, Stable):
        return term.landings(x, inputs, finest, nodes, TABULATED_DECADES)
    if not (isinstance(term, Poisson) and term.marks):
        return term.landings(x, inputs, finest, nodes)
    point = x[:, [x.shape[1] // 2]]
    scores = _scores(nodes)
    levels = torch.special.ndtr(torch.linspace(scores[0], scores[-1], (nodes - 1) * FINER + 1, dtype=x.dtype))[None]
    if len(term.marks) > 1:
        drawn, weights = _draws(len(term.marks), DRAWS_PER_NODE[0] * nodes)
        order = _moves(term, point, inputs, drawn).flatten().argsort()
        levels = drawn[:, order[torch.searchsorted(weights[order].cumsum(0), levels[0]).clamp(max=len(order) - 1)]]
    sizes = _moves(term, point, inputs, levels).flatten().unfold(0, FINER + 1, FINER)
    upper = ((sizes[:, 1:-1] - sizes[:, :1]) / (sizes[:, -1:] - sizes[:, :1])).nan_to_num(0.5).clamp(0, 1).mean(1)
    half = upper.new_full((1,), 0.5)
    spacings = torch.cat([half, upper]) + torch.cat([1 - upper, half])
    shares = (spacings.log() - scores.square() / 2).softmax(0)
    return Landings(_moves(term, x, inputs, levels[:, ::FINER]), shares[:, None, None] * term.rate(x, inputs))


def are_in_order(moves: np.ndarray) -> bool:
    """Marks that were picked at one point may come in another order at others, as they do in x J + K."""
    return not (np.abs(np.diff(moves, axis=0)).sum(0) > ORDERLY * np.ptp(moves, 0)).any()


def sorted_at_each_point(term: Poisson, x: Tensor, inputs: Inputs, finest: Tensor, nodes: int) -> Landings:
    """Each landing is the mean of some draws that are next to each other in size."""
    drawn, weights = _draws(len(term.marks), DRAWS_PER_NODE[1] * nodes)
    sizes = _moves(term, x, inputs, drawn)[:, 0].T.contiguous().numpy()
    order = sizes.argsort(1)
    groups = (len(sizes[0]) * np.arange(nodes)) // nodes
    chances = weights.numpy()[order]
    shares = np.add.reduceat(chances, groups, 1)
    moves = np.add.reduceat(chances * np.take_along_axis(sizes, order, 1), groups, 1) / shares
    return Landings(torch.from_numpy(moves.T[:, None]), torch.from_numpy(shares.T[:, None]) * term.rate(x, inputs))

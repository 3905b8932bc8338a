"""One cycle of a periodic forcing as a matrix (Floquet's monodromy matrix), with what leaves on the way."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpexplorer.passages.mesh import PARTS, Mesh, sharpened
from fpexplorer.passages.propagation import LEAST_STEPS, goals_of, step_seconds
from fpexplorer.passages.spans import exits_at
from fpexplorer.passages.stops import NO_EXIT
from fpexplorer.paths.timeline import subdivided
from fpexplorer.work import checkpoint

PAIR_SECONDS = 3e-8  # nominal, for a step and a pair of nodes
NO_END = -1


class Outlets(NamedTuple):
    """The ways out during a cycle: through an end in some step, or from a place at a switch, which is a step too.

    The `ends` of all the cycle's meshes are counted on. What goes out by no exit has been lost.
    """

    steps: np.ndarray
    exits: np.ndarray
    ends: np.ndarray
    places: np.ndarray


class Monodromy(NamedTuple):
    """For a unit mass on each node, a row with the masses after the cycle, and a row with what each outlet takes.

    `times` are the ends of the steps. `entering` has such rows for the start of each mesh's span.
    """

    times: np.ndarray
    outlets: Outlets
    onward: np.ndarray
    leaving: np.ndarray
    entering: list[np.ndarray]


def _hats(x: np.ndarray, nodes: np.ndarray) -> sparse.csr_array:
    """For each point, a row that shares it between the nodes beside it."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    below = place.astype(int).clip(max=len(nodes) - 2)
    shares = np.c_[below + 1 - place, place - below].ravel()
    columns = np.c_[below, below + 1].ravel()
    return sparse.csr_array((shares, columns, 2 * np.arange(len(x) + 1)), (len(x), len(nodes)))


def _switch(mesh: Mesh, following: Mesh, step: int) -> tuple[np.ndarray, np.ndarray, Outlets]:
    """For a unit mass on each node: the masses on the following mesh, and what is absorbed at once in each cell."""
    (stretch,), (later,) = mesh.stretches, following.stretches
    nodes = mesh.placed(mesh.span.last)[0]
    x = subdivided(nodes, 2 * PARTS)[1::2]
    spread = (_hats(x, nodes).T * np.diff(nodes).repeat(PARTS)).tocsr()
    spread = sparse.csr_array(sharpened(np.eye(len(nodes)), nodes)[stretch.kept] / spread.sum(1)) @ spread
    x = mesh.folded(x)
    exits = exits_at(later.level, x)
    stays = (exits == NO_EXIT) & later.holds(x)
    gathered = (spread * stays @ _hats(later.unrolled(x), following.nodes[0])).toarray()
    gone = np.flatnonzero(~stays)
    (_, own_exits), lots = np.unique([gone // PARTS, exits[gone]], axis=1, return_inverse=True)
    in_lots = sparse.csr_array((np.ones(len(gone)), (gone, lots.ravel())), (len(x), len(own_exits)))
    # What falls on an end that leaks leaves at once too.
    taken = np.c_[(spread @ in_lots).toarray(), gathered[:, [0, -1]] * [end.leaks for end in later.ends]]
    own_exits = np.r_[own_exits, _exits_of_ends(following)]
    places = np.r_[x @ in_lots / in_lots.sum(0), following.folded(later.limits)]
    return gathered[:, later.kept], taken, Outlets(0 * own_exits + step, own_exits, 0 * own_exits + NO_END, places)


def _exits_of_ends(mesh: Mesh) -> np.ndarray:
    return np.array([NO_EXIT if end.exit is None else end.exit for end in mesh.ends])


def _goals(mesh: Mesh, level: int, period: float) -> np.ndarray:
    """Where nothing varies, the steps are even in the root of the time since the switch, as what leaves is."""
    if mesh.varies:
        return goals_of(mesh, level)
    duration = np.ptp(mesh.span)
    steps = math.ceil(LEAST_STEPS * (duration / period) ** 0.5) * 2**level if mesh.to_exits.any() else 2 * 2**level
    return mesh.span.first + duration * np.linspace(0, 1, steps + 1)[1:] ** 2


def monodromy(meshes: list[Mesh], level: int, period: float, spend: Callable[[float], None]) -> Monodromy:
    """The spans of these meshes make up the cycle."""
    onward = np.eye(len(meshes[0].kept(meshes[0].nodes)))
    times = []
    outlets = []
    leaving = []
    entering = []
    for index, mesh in enumerate(meshes):
        entering.append(onward)
        times.append(mesh.span.first)
        for later in _goals(mesh, level, period):
            checkpoint()
            spend(step_seconds(mesh) + PAIR_SECONDS * onward.size)
            chain = mesh.chain(times[-1], float(later))
            onward, visits, _ = chain.step(onward, 0.0, later - times[-1])
            leaving.append(chain.outflow(visits)[..., 0])
            ends = 2 * index + np.arange(2)
            outlets.append(Outlets(0 * ends + len(times) - 1, _exits_of_ends(mesh), ends, 0.0 * ends))
            times.append(float(later))
        if len(meshes) > 1:
            carried, taken, at_once = _switch(mesh, meshes[(index + 1) % len(meshes)], len(times) - 1)
            leaving.append(onward @ taken)
            outlets.append(at_once)
            onward = onward @ carried
    times[len(times) - (len(meshes) == 1) :] = [times[0] + period]
    joined = Outlets(*map(np.concatenate, zip(*outlets, strict=True)))
    return Monodromy(np.array(times), joined, onward, np.concatenate(leaving, 1), entering)

"""One cycle of a periodic forcing as a matrix (Floquet's monodromy matrix), with what leaves on the way."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpexplorer.passages.mesh import Mesh, holding
from fpexplorer.passages.propagation import LEAST_STEPS, goals_of, step_seconds
from fpexplorer.passages.spans import exits_at
from fpexplorer.passages.stops import NO_EXIT
from fpexplorer.work import checkpoint

PAIR_SECONDS = 3e-8  # nominal, for a step and a pair of nodes
FIRST_STEPS = np.linspace(0, 1, 9)[1:] ** 2  # their ends, as shares of the two even steps that they replace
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


def with_shared_nodes(meshes: list[Mesh]) -> list[Mesh]:
    """Each takes over the nodes of the narrower ones, so that a switch moves no mass where it absorbs none."""
    shared = {}
    known = np.zeros(0)
    for mesh in sorted(meshes, key=lambda mesh: (sum(end.open for end in mesh.ends), np.ptp(mesh.nodes[0]))):
        (own,) = mesh.nodes
        known = np.union1d(known, own[(own < known.min(initial=np.inf)) | (own > known.max(initial=-np.inf))])
        shared[mesh] = np.r_[own[0], known[(known > own[0]) & (known < own[-1])], own[-1]]
    return [replace(mesh, nodes=[shared[mesh]]) for mesh in meshes]


def _switch(mesh: Mesh, following: Mesh, step: int) -> tuple[np.ndarray, np.ndarray, Outlets]:
    """For a unit mass on each node: the masses on the following mesh, and what is absorbed at once."""
    x = mesh.folded(mesh.kept(mesh.placed(mesh.span.last)))
    exits = exits_at(following.stretches[0].level, x)
    stays = (exits == NO_EXIT) & holding(following.stretches, x)
    carried, on_ends = map(np.array, zip(*(following.gathered(x, row) for row in np.diag(1.0 * stays)), strict=True))
    exits = np.r_[exits[~stays], _exits_of_ends(following)]
    places = np.r_[x[~stays], following.folded(following.stretches[0].limits)]
    taken = np.c_[np.eye(len(x))[:, ~stays], on_ends]
    return carried, taken, Outlets(0 * exits + step, exits, 0 * exits + NO_END, places)


def _exits_of_ends(mesh: Mesh) -> np.ndarray:
    return np.array([NO_EXIT if end.exit is None else end.exit for end in mesh.ends])


def _goals(mesh: Mesh, level: int, period: float) -> np.ndarray:
    """What leaves after a switch grows as the root of the time. The steps are even in that, at least at first."""
    if mesh.varies:
        goals = goals_of(mesh, level)
        return np.r_[mesh.span.first + (goals[1] - mesh.span.first) * FIRST_STEPS, goals[2:]]
    duration = np.ptp(mesh.span)
    steps = math.ceil(LEAST_STEPS * (duration / period) ** 0.5) * 2**level if mesh.to_exits.any() else 2 * 2**level
    return mesh.span.first + duration * np.linspace(0, 1, steps + 1)[1:] ** 2


def monodromy(meshes: list[Mesh], level: int, period: float, spend: Callable[[float], None]) -> Monodromy:
    """The spans of these meshes make up the cycle. Each ends in a switch, which may change nothing."""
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
        carried, taken, at_once = _switch(mesh, meshes[(index + 1) % len(meshes)], len(times) - 1)
        leaving.append(onward @ taken)
        outlets.append(at_once)
        onward = onward @ carried
    times.append(times[0] + period)
    joined = Outlets(*map(np.concatenate, zip(*outlets, strict=True)))
    return Monodromy(np.array(times), joined, onward, np.concatenate(leaving, 1), entering)

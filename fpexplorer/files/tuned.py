"""The tuned sampler as the tensors of a solution file, and back."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor

from fpexplorer.problem import Equation, Problem
from fpexplorer.problem.reading import entries
from fpexplorer.solver.networks.autoregressive import HEADS, SIGNALS, Autoregressive, context_of
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import FrameTable
from fpexplorer.solver.networks.invariants import Invariants
from fpexplorer.solver.networks.orbit import MOST_TURNS, Orbit
from fpexplorer.solver.networks.polynomials import MOST_DEGREE, Polynomials
from fpexplorer.solver.networks.riding import Piece
from fpexplorer.solver.networks.tuned_sampler import TimeNode, TunedSampler

FRAME_PARTS = [field.name for field in fields(FrameTable)]


def facts_of(sampler: TunedSampler) -> dict[str, Any]:
    facts = {name: getattr(sampler, name) for name in ("linear", "on_surface", "known_until")}
    return {"degree": sampler.polynomials.degree, **facts}


def tensors_of(sampler: TunedSampler) -> dict[str, Tensor]:
    """Apart from the network's weights."""
    nodes = sampler.nodes
    tensors = {f"chart.{name}": value for name, value in sampler.chart.tensors().items()}
    if nodes:
        tensors |= {f"frame.{name}": torch.stack([getattr(node.frame, name) for node in nodes]) for name in FRAME_PARTS}
        tensors |= {f"mixture.{i}": node.mixture for i, node in enumerate(nodes) if node.mixture is not None}
        tensors["times"] = torch.tensor([node.time for node in nodes], dtype=torch.float64)
        tensors["shaped"] = torch.tensor([node.shaped for node in nodes])
    for i, piece in enumerate(sampler.pieces):
        tensors |= {f"piece.{i}.{name}": value for name, value in piece.tensors().items()}
    if sampler.radii is not None:
        tensors["radii"] = sampler.radii
    if sampler.orbit is not None:
        tensors["orbit"] = sampler.orbit.moves
    if sampler.invariants is not None:
        tensors |= {"invariants.dependent": sampler.invariants.dependent, "invariants.table": sampler.invariants.table}
    return tensors


def _require_shapes(tensors: dict[str, Tensor], n: int, terms: int) -> None:
    nodes = len(tensors["times"])
    wanted: dict[str, tuple[int, ...]] = {"times": (nodes,), "shaped": (nodes,), "frame.pattern": (nodes, terms, n, n)}
    wanted |= {"frame.centre": (nodes, terms, n, 1), "frame.log_scale": (nodes, terms, n, 1)}
    for name, value in tensors.items():
        if name.startswith("mixture."):
            wanted[name] = (terms, max(1, value.shape[1]), (n + 1) * (n + 2) // 2)
    if any(tensors[name].shape != shape for name, shape in wanted.items()) or not (tensors["times"].diff() > 0).all():
        raise ValueError("its tables do not fit the problem")
    shapes = [f"mixture.{i}" in tensors for i in range(nodes)]
    if any(shapes) and shapes != tensors["shaped"].tolist():
        raise ValueError("a shape is missing")


def _nodes(tensors: dict[str, Tensor], n: int, terms: int) -> Iterator[TimeNode]:
    _require_shapes(tensors, n, terms)
    for i, (time, shaped) in enumerate(zip(tensors["times"].tolist(), tensors["shaped"].tolist(), strict=True)):
        frame = FrameTable(*(tensors[f"frame.{name}"][i] for name in FRAME_PARTS))
        yield TimeNode(time, frame, tensors.get(f"mixture.{i}"), shaped)


def _pieces(tensors: dict[str, Tensor], n: int) -> Iterator[Piece]:
    for i in takewhile(lambda i: f"piece.{i}.until" in tensors, count()):
        piece = Piece(**{field.name: tensors[f"piece.{i}.{field.name}"] for field in fields(Piece)})
        size = (len(piece.knots), piece.shares.shape[-1])
        shapes = [part.shape for part in piece.tensors().values()]
        if shapes != [(), size[:1], size, (*size, n, 1), (*size, n, n), (*size, n, n)]:
            raise ValueError("its pieces do not fit the problem")
        yield piece


def _network(tensors: dict[str, Tensor], parameters: int) -> Autoregressive:
    """Its sizes are read off its weights. Nothing is allocated before they are seen to fit."""
    parents = tensors["network.parents"]
    _, width, inputs = tensors["network.first"].shape
    context_size = len(context_of(0, torch.zeros(1, parameters)))
    summaries = inputs - SIGNALS * parents.shape[1] - context_size
    with torch.device("meta"):
        return Autoregressive(parents, context_size, width, tensors["network.last"].shape[1] // HEADS, summaries)


def _orbit(moves: Tensor) -> Orbit:
    if not (0 < len(moves) <= 2 * MOST_TURNS and (moves[:, 0].abs() == 1).all()):
        raise ValueError("its symmetries are no signs and turns")
    return Orbit(moves)


def read_sampler(header: dict[str, Any], tensors: dict[str, Tensor], problem: Problem) -> TunedSampler:
    """Of version 2, 3 or 4. Each only adds to the one before."""
    over = header["over"]
    facts = header["shape"]
    n = problem.equation.dimension
    ranges = [problem.model.ranges[name] for name in over]
    polynomials = Polynomials(ranges, entries.whole(facts["degree"], "degree", 0, MOST_DEGREE))
    pieces = tuple(_pieces(tensors, n))
    invariants = None
    if "invariants.table" in tensors:
        invariants = Invariants(tensors["invariants.dependent"], tensors["invariants.table"])
    return TunedSampler(
        equation=Equation(problem.model, over) if over else problem.equation,
        polynomials=polynomials,
        chart=Chart(**{field.name: tensors[f"chart.{field.name}"].view(n, 1) for field in fields(Chart)}),
        nodes=() if pieces else tuple(_nodes(tensors, n, polynomials.terms)),
        invariants=invariants,
        network=_network(tensors, len(over)) if "network.parents" in tensors else None,
        radii=tensors["radii"].view(-1, *tensors["radii"].shape[-2:]) if "radii" in tensors else None,
        orbit=_orbit(tensors["orbit"]) if "orbit" in tensors else None,
        pieces=pieces,
        linear=bool(facts.get("linear")),
        on_surface=bool(facts.get("on_surface")),
        known_until=float(facts.get("known_until", 1)),
    )

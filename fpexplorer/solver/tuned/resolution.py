"""The waves and the mixture are matched: the waves must see every component, and need be no shorter than that."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.mixture import Mixture
from fpexplorer.solver.tuned.components import COMPONENTS
from fpexplorer.solver.weak.coordinates import Coordinates, Window
from fpexplorer.solver.weak.quadrature import Quadrature
from fpexplorer.solver.weak.waves import PlaneWaves, even_vectors

WAVES_PER_COMPONENT = 7 / 3  # each gives a sine and a cosine; together about as many as the network has weights
SHORTEST_WAVE = {1: 4.0, 2: 3.5}  # as a wave number, times the usual component's width: shorter ones see nothing of it
OVERSAMPLING = {1: 1.4, 2: 0.75}  # functions per degree of freedom that the band has on the region with mass
OCCUPIED = {1: 1e-10, 2: 1e-4}  # the density, relative to its peak, down to which the waves resolve the law
TAIL = {1: 1e-8, 2: 1e-5}  # the share of the mass beyond the waves' reach, on each side. Heavy tails get a plane's
WALL_WIDTH = {1: 0.3, 2: 0.6}  # over which the waves flatten at a mirror, in the usual component's widths
THINNEST_AT_EXIT = 2.5  # a width times the largest wave number: thinner components make the current ripple
THINNEST_WITH_RESET = 1.2  # the density has a kink where paths are put back
WIDE_AT_EXIT = 0.6  # in the logarithm: components this wide blend into the survivors' exponential tail


def wave_count(mixture: Mixture) -> int:
    """The few components that are added in the tails get no waves of their own."""
    usual = COMPONENTS[mixture.dimension]
    return round(WAVES_PER_COMPONENT * usual * max(mixture.components // usual, 1))


def draw_waves(
    equation: Equation,
    chart: Chart,
    mixture: Mixture,
    points: Quadrature,
    masses: Tensor,
    t: float,
    random: torch.Generator,
) -> PlaneWaves:
    """Fresh waves, as short as the components and their own number allow."""
    n = mixture.dimension
    count = wave_count(mixture)
    root = mixture.usual_root
    width = WALL_WIDTH[n] * root.norm(dim=-1, keepdim=True)
    coordinates = Coordinates.for_cloud(
        equation, chart, points.points, masses, width, TAIL[2 if chart.has_tails else n]
    )
    occupied = masses > OCCUPIED[n] * masses.amax(-1, keepdim=True)
    stretch = coordinates.with_derivatives(points.points)[1].prod(1)
    volume = (occupied * stretch).sum(-1) * (points.spacing[..., 0] / root.diagonal(dim1=-2, dim2=-1)).prod(-1)
    freedom = volume * (2, math.pi)[n - 1] / (2 * math.pi) ** n  # of the waves with numbers up to 1
    # Beside a logarithmic wall s grows more slowly than u, so a wave must be shorter in s to see as much.
    usual_stretch = (masses * stretch).sum(-1) / masses.sum(-1)
    band = (2 * count / OVERSAMPLING[n] / freedom).minimum(SHORTEST_WAVE[n] ** n / usual_stretch) ** (1 / n)
    vectors = band[:, None, None] * even_vectors(count, n, random) @ torch.linalg.inv(root)
    window = (
        Window(equation, chart.at(equation.domain, t).inverse(points.points), masses, t) if equation.absorbs else None
    )
    return PlaneWaves.admissible(equation, coordinates, vectors, window)


def widened_at_exits(mixture: Mixture, waves: PlaneWaves) -> Mixture:
    """Towards an absorbing wall the waves grow long in the chart's logarithm, so the components must grow wide."""
    equation = waves.equation
    means = mixture.means[..., 0].mT
    coordinates = waves.coordinates
    beside_exit = torch.zeros_like(means, dtype=torch.bool)
    for wall in equation.domain.absorbing_walls:
        beside_exit |= equation.domain.marked([wall]) & (wall.side * (means - coordinates.centre) < 0)
    slopes = coordinates.with_derivatives(means.where(beside_exit, coordinates.centre))[1]
    numbers = waves.vectors.abs().amax(1)[..., None] * slopes
    thinnest = THINNEST_AT_EXIT if equation.model.loses_mass else THINNEST_WITH_RESET
    least = (thinnest / numbers).clamp(max=WIDE_AT_EXIT) * equation.domain.marked(equation.domain.absorbing_walls)
    return replace(mixture, roots=mixture.roots * (least.mT[..., None] / mixture.widths).clamp(min=1))

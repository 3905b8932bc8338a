"""A reference from a steady log-density that has been found and verified, in any dimension."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.problem import Equation
from fpexplorer.reference.axes import fitted_axes
from fpexplorer.reference.hamiltonian import Chains, annealed_law, chained_law
from fpexplorer.reference.importance import importance_law
from fpexplorer.reference.laws import CloudLaw, Law
from fpexplorer.reference.log_density import LogDensity, find_log_density, satisfies
from fpexplorer.reference.reference import Reference
from fpexplorer.reference.survey import SteadySurvey
from fpexplorer.reference.table import Table, cell_volumes, mesh, middles
from fpexplorer.work import announce

MOST_DIMENSIONS = 200
WEIGHED_DIMENSIONS = 5  # up to here, importance sampling is tried
CELLS = (128, 256, 512, 1024)  # per axis in the plane: to fit the axes, and then until two grids agree
AGREEING = 0.01  # in total variation
FITTING_ROUNDS = 16
CLIMBERS = 128  # from among the paths, and as many from far around them
CLIMBING_STEPS = 80
NEGLIGIBLE = (14.0, 2.0)  # below the highest peak: a fixed part of the log-density, and a part per variable
CHAIN_NUMBERS = 40_000
CHAINS = (1024, 4096)


def _peaks(target: LogDensity, survey: SteadySurvey) -> Tensor:
    """Where steepest ascent ends from the paths, from far around them, and from the drift's resting points."""
    fold = survey.equation.domain.fold
    spread, centre = torch.std_mean(survey.points, 1, keepdim=True)
    distances = torch.logspace(0, 1.5, CLIMBERS, dtype=torch.float64)
    around = centre + spread * distances * clouds.gaussian((len(centre), CLIMBERS), survey.random)
    x = fold(torch.cat([survey.points[:, :CLIMBERS], around, survey.resting[:, ::2]], 1))
    heights = target.height(x)
    lengths = torch.ones_like(heights)
    for _ in range(CLIMBING_STEPS):
        uphill = torch.nn.functional.normalize(spread * target.slope(x), dim=0, eps=1e-300)
        tried = fold(x + spread * lengths * uphill.nan_to_num(0))
        tried_heights = target.height(tried)
        higher = tried_heights > heights
        x = torch.where(higher, tried, x)
        heights = torch.maximum(heights, tried_heights)
        lengths = torch.where(higher, 1.7 * lengths, lengths / 3)
    return x


def _widths(target: LogDensity, equation: Equation, peak: Tensor, unit: Tensor) -> Tensor:
    """How far along each variable the log-density stays within ½ of the peak's, shape (dimension, 1)."""
    factors = torch.logspace(-14, 2, 64, dtype=torch.float64)
    shifts = torch.diag(unit[:, 0])[..., None] * torch.stack([factors, -factors])[:, None, None]
    points = equation.domain.fold(peak + shifts.transpose(0, 1).flatten(1))
    near = (target.height(points) > target.height(peak) - 0.5).view(2, len(unit), -1).all(0)
    widths = unit * factors[near.cumprod(1).sum(1).clamp(min=1) - 1, None]
    return widths.minimum((equation.domain.high - equation.domain.low) / 4)


def _seeds(target: LogDensity, survey: SteadySurvey, count: int) -> Tensor | None:
    """Points in every well that could hold mass: half from the paths, and half shared between peaks of each height."""
    equation = survey.equation
    peaks = _peaks(target, survey)
    heights = target.height(peaks)
    least = heights.max() - NEGLIGIBLE[0] - NEGLIGIBLE[1] * equation.dimension
    if not least < heights.max() - 1:  # the density grows without bound
        return None
    widths = _widths(target, equation, peaks[:, heights.argmax(), None], survey.points.std(1, keepdim=True))
    _, groups, sizes = (4 * heights).round().unique(return_inverse=True, return_counts=True)
    picks = torch.multinomial((heights > least) / sizes[groups], count, True, generator=survey.random)
    seeds = equation.domain.fold(peaks[:, picks] + widths * clouds.gaussian((len(widths), count), survey.random) / 2)
    seeds = torch.where(target.height(seeds) > least, seeds, peaks[:, picks])
    paths = survey.points[:, torch.arange(count // 2) % survey.points.shape[1]]
    seeds[:, ::2] = torch.where(target.height(paths) > least, paths, seeds[:, ::2])
    return seeds


def _tabulated(target: LogDensity, equation: Equation, seeds: np.ndarray) -> Table | None:
    def table(edges: Sequence[np.ndarray]) -> Table | None:
        heights = target.height(torch.from_numpy(mesh([middles(axis) for axis in edges]))).numpy()
        masses = np.exp(heights - heights.max()) * cell_volumes(edges)
        return Table(edges, masses / masses.sum()) if np.isfinite(masses).all() else None

    axes = fitted_axes(equation, table, seeds, list(seeds[:, :CLIMBERS]), CELLS[0], FITTING_ROUNDS)
    coarse = None
    for cells in CELLS[1:]:
        if axes is None or (fine := table([axis.edges(cells) for axis in axes])) is None:
            break
        merged = fine.masses.reshape(cells // 2, 2, cells // 2, 2).sum((1, 3))
        if coarse is not None and np.abs(merged - coarse.shaped).sum() / 2 < AGREEING:
            return Table(fine.edges, fine.masses, coarse)
        coarse = fine
    return None


def _law(target: LogDensity, survey: SteadySurvey) -> tuple[Law, float] | None:
    """The law and its effective size, by the most accurate means that works."""
    equation = survey.equation
    seeds = _seeds(target, survey, 2 * int(np.clip(CHAIN_NUMBERS / equation.dimension, *CHAINS) / 2))
    if seeds is None:
        return None
    if equation.dimension == 2 and (table := _tabulated(target, equation, seeds.numpy())):
        return table, np.inf
    announce("sampling the exact density")
    chains = Chains(target, equation, seeds, survey.random)
    chains.warm_up()
    weighed = importance_law(chains) if equation.dimension <= WEIGHED_DIMENSIONS else None
    law = weighed or chained_law(chains) or annealed_law(chains)
    if isinstance(law, CloudLaw):
        law = law.symmetrised(equation, survey.random)
    return None if law is None else (law, law.effective_size)


def boltzmann_reference(survey: SteadySurvey) -> Reference | None:
    equation = survey.equation
    if (
        equation.absorbs
        or equation.jumps
        or not 1 < equation.dimension <= MOST_DIMENSIONS
        or not survey.points.std(1).all()
    ):
        return None
    if (target := find_log_density(equation, survey.points)) is None or (found := _law(target, survey)) is None:
        return None
    law, effective_size = found
    if not satisfies(equation, target, torch.from_numpy(law.cloud(4096).T.copy())):
        return None
    return Reference(equation, "exact", "the exact Boltzmann density", lambda _: law, effective_size=effective_size)

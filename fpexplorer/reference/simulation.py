"""A reference from many paths that take the reference's own steps, shortened until they obey the weak form."""

from collections import deque

import numpy as np
import torch

from fpexplorer.passages.simulated import Passages
from fpexplorer.paths import cells
from fpexplorer.paths.crowding import steady_paths
from fpexplorer.paths.ensemble import Ensemble
from fpexplorer.paths.jumping import has_atom
from fpexplorer.paths.mixing import Snapshots
from fpexplorer.paths.settling import BLOCK, SteadyEnsemble
from fpexplorer.paths.starts import first_cloud
from fpexplorer.paths.structure import Structure
from fpexplorer.paths.timeline import Schedule, evolve
from fpexplorer.paths.wells import WELL_STEPS, Wells
from fpexplorer.problem import Equation
from fpexplorer.reference.laws import CloudLaw
from fpexplorer.reference.reference import JUDGED, LEAST_SURVIVAL, Reference, judged_before
from fpexplorer.reference.residuals import Residuals
from fpexplorer.reference.scheme import SplitStepper
from fpexplorer.reference.survey import SEED, EvolvingSurvey, SteadySurvey
from fpexplorer.work import announce

USUAL_SECONDS = 3.0  # nominal
MOST_SECONDS = 12.0
PATHS = (65_536, 131_072)  # of an evolution: what is wanted even at a price, and the most
LEAST_PATHS = 1024
BATCH_NUMBERS = 49_152  # which stay in the cache
KEPT_NUMBERS = 2_500_000  # per time
KEPT_POINTS = 2**18
MOST_HALVINGS = 3
STIFF_STEPS = 120  # that are aimed at: the linearised step can be far longer than the solver's implicit one
MOST_MERGED = 8  # of the solver's steps in one
STEADY_PATHS = 4096
WANTED_SIZE = 60_000
DOUBTFUL_SHARE = 0.012  # the standard error of a well's share that leaves the verdict open
DISOBEYED = "the simulated paths did not obey the weak form, even with shorter steps"


def _residuals(equation: Equation) -> Residuals | None:
    """Bumps in one variable cannot test paths that a wall in another removes or pushes aside, or that jump."""
    untestable = equation.absorbs or equation.oblique or equation.domain.needs_paths or equation.jumps
    return None if untestable else Residuals(equation)


def simulated_passages(equation: Equation) -> Passages | None:
    return Passages(equation, SEED, scheme=SplitStepper) if equation.absorbs else None


def _batch(survey: EvolvingSurvey, schedule: Schedule, count: int, residuals: Residuals | None) -> list[np.ndarray]:
    """Some paths at each of the judged times."""
    equation = survey.equation
    ensemble = Ensemble(equation, first_cloud(equation, 1, count, survey.random), survey.random, scheme=SplitStepper)
    ensemble.observer = residuals
    judged = {fraction * survey.t_end for fraction in JUDGED}
    precision = np.float64 if equation.dimension <= 8 else np.float32
    return [x[0].T.numpy().astype(precision) for t, x, _ in evolve(ensemble, schedule) if t in judged]


def _own_schedule(survey: EvolvingSurvey) -> Schedule:
    """The survey's steps, cut into pairs. Implicit ones are first merged, unless more than the drift set them."""
    times, implicit = survey.schedule.times, survey.schedule.implicit
    fixed = survey.equation.mentions_time or survey.equation.absorbs or not survey.equation.additive
    stride = 1 if fixed else 2 * int(np.clip(implicit.sum() / STIFF_STEPS, 1, MOST_MERGED))
    kept = ~(implicit & np.roll(implicit, 1)) | (np.arange(len(implicit)) % stride == 0)
    merged = Schedule(times[np.r_[kept, True]], implicit[kept])
    return merged.including(np.array(JUDGED) * survey.t_end).halved()


def _seconds(schedule: Schedule, equation: Equation, paths: int) -> float:
    """Noise that varies is taken twice in the reference's step, and with more care."""
    return schedule.seconds(equation, paths) * (1 if equation.additive else 2)


def _kinship(survey: EvolvingSurvey) -> float:
    """How many survivors are worth one independent draw. Each time that they are renewed, more share an ancestor."""
    if not survey.equation.absorbs:
        return 1.0
    return 2 - max(float(survey.moments[-1].log_survival), np.log(LEAST_SURVIVAL))


def evolving_simulation(survey: EvolvingSurvey) -> Reference:
    announce("simulating reference paths")
    equation = survey.equation
    schedule = _own_schedule(survey)
    size = max(BATCH_NUMBERS // max(equation.dimension, 3), LEAST_PATHS)
    while size > LEAST_PATHS and _seconds(schedule, equation, size) > MOST_SECONDS:
        size //= 2
    for halvings in range(MOST_HALVINGS + 1):
        residuals = _residuals(equation)
        batches = [_batch(survey, schedule, size, residuals)]
        obeyed = residuals is None or residuals.hold
        if obeyed or halvings == MOST_HALVINGS or _seconds(schedule, equation, size) > MOST_SECONDS / 2:
            break
        schedule = schedule.halved()
    per_second = size / _seconds(schedule, equation, size)
    count = min(np.clip(USUAL_SECONDS * per_second, *PATHS), MOST_SECONDS * per_second)
    while len(batches) * size < min(count, KEPT_NUMBERS / equation.dimension):
        batches.append(_batch(survey, schedule, size, None))
    kept = {fraction: np.concatenate([batch.pop(0) for batch in batches]) for fraction in JUDGED}
    paths = len(kept[1.0])
    effective_size = paths / _kinship(survey)

    def law(fraction: float) -> CloudLaw:
        start = judged_before(fraction)
        if fraction <= start * (1 + 1e-9):
            return CloudLaw(kept[start], effective_size)
        random = torch.Generator().manual_seed(SEED)
        x = torch.from_numpy(kept[start].T).double()[None] if start else first_cloud(equation, 1, paths, random)
        whole = schedule.including(np.array([fraction * survey.t_end]))
        first, last = (int(np.abs(whole.times - share * survey.t_end).argmin()) for share in (start, fraction))
        rest = Schedule(whole.times[first : last + 1], whole.implicit[first:last]).halved()  # into pairs
        ensemble = Ensemble(equation, x, random, scheme=SplitStepper, t=float(rest.times[0]))
        return CloudLaw(deque(evolve(ensemble, rest), maxlen=1).pop().x[0].T.numpy(), effective_size)

    description = f"{paths:,} simulated paths"
    doubt = "" if obeyed else DISOBEYED
    if has_atom(equation, torch.from_numpy(kept[JUDGED[0]].T)[None]):
        doubt = "the paths that have not jumped yet form an atom, whose place no comparison of laws can judge"
    return Reference(
        equation,
        "simulation",
        description,
        law,
        effective_size=effective_size,
        doubt=doubt,
        absorptions=simulated_passages(equation),
    )


def _obedient_snapshots(ensemble: SteadyEnsemble, wanted_size: float) -> tuple[Snapshots, str]:
    """With a doubt, if they do not obey the weak form."""
    for halvings in range(MOST_HALVINGS + 1):
        residuals = ensemble.observer = _residuals(ensemble.equation)
        ensemble.fineness = 2**halvings if residuals else 2
        until = ensemble.effort.spent + MOST_SECONDS
        ensemble.run(int(min(ensemble.lag * ensemble.fineness, MOST_SECONDS / ensemble.step_seconds) / 4))
        snapshots = ensemble.gather(wanted_size, min(KEPT_NUMBERS, KEPT_POINTS * ensemble.equation.dimension), until)
        if residuals is None or residuals.hold:
            return snapshots, ""
        if not ensemble.effort.within(1.5 * MOST_SECONDS):
            break
    return snapshots, DISOBEYED


def _with_wells(ensemble: SteadyEnsemble, wells: Wells) -> Reference:
    """Each well's shape from its own paths, and its share from the rates between the wells."""
    ensemble.lag = WELL_STEPS
    snapshots, doubt = _obedient_snapshots(ensemble, 0)
    announce("measuring the rates between wells")
    shares, error = wells.shares(ensemble, ensemble.effort.spent + 1.5 * MOST_SECONDS)
    points = snapshots.by_path[0]
    homes = wells.of(points)
    weights = (shares / homes.bincount(minlength=len(wells)))[homes]
    effective_size = float(weights.sum() ** 2 / weights.square().sum()) / 4
    picks = cells.systematic_picks(weights, len(weights), ensemble.random)
    if error > DOUBTFUL_SHARE:
        doubt = "simulated paths so seldom cross between the wells that their shares are not known well enough"
    law = CloudLaw(points.T[picks].numpy(), 1 / (1 / effective_size + 4 * error**2))
    description = "simulated paths, with shares from the rates between the wells"
    return Reference(
        ensemble.equation,
        "simulation",
        description,
        lambda _: law,
        effective_size=effective_size,
        bias=error,
        doubt=doubt,
    )


def steady_simulation(survey: SteadySurvey) -> Reference:
    announce("simulating reference paths")
    equation = survey.equation
    rough = survey.ensemble
    rough.symmetrise = Structure(equation).symmetrised
    wells = None
    if not rough.settle(WELL_STEPS, MOST_SECONDS / 2) and rough.still and not equation.absorbs:
        wells = Wells.among(rough)
    if wells is None and not rough.settle(np.inf, 1.5 * MOST_SECONDS):
        rough.require_confined()
    paths = np.clip(BATCH_NUMBERS / equation.dimension, rough.x.shape[-1], STEADY_PATHS)
    copies = steady_paths(equation, int(paths)) // rough.x.shape[-1]
    ensemble = SteadyEnsemble(equation, rough.x.repeat(1, 1, copies), survey.random, scheme=SplitStepper)
    ensemble.chosen = rough.chosen
    ensemble.symmetrise = rough.symmetrise
    ensemble.run(BLOCK)
    if wells is not None:
        return _with_wells(ensemble, wells)
    ensemble.lag = int(rough.lag * max(1, float(rough.chosen.dt / ensemble.chosen.dt)))
    snapshots, doubt = _obedient_snapshots(ensemble, WANTED_SIZE)
    if not rough.settled.all():
        doubt = "the reference's simulated paths had not forgotten their start when its work was spent"
    law = CloudLaw(snapshots.by_path[0].T.numpy(), snapshots.effective_size)
    description = f"{len(law.points):,} points on simulated paths"
    return Reference(
        equation,
        "simulation",
        description,
        lambda _: law,
        effective_size=law.effective_size,
        doubt=doubt,
        absorptions=simulated_passages(equation),
    )

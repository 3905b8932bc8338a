"""Wells between which paths seldom pass, and their shares from the rates at which they do."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fpexplorer.paths import cells, clouds
from fpexplorer.paths.settling import SteadyEnsemble
from fpexplorer.paths.splitting import event_rates
from fpexplorer.paths.stepping import Step
from fpexplorer.problem.stated.domain import Domain

WELL_STEPS = 1024  # paths that have not mixed by then may be held in wells
CELLS = 24
SLOW = 0.6  # an eigenvalue of the moves between cells above this belongs to a well
FAST = 0.3  # and the next must be below this, or else the paths have not settled within the wells either
MOST_WELLS = 8
LANDMARKS = 6  # per well, from which the distance to it is measured
SPARSE = 0.05  # of a well's paths: a cell with fewer lies on its outskirts
ARRIVED = 0.8  # of the way from one well to another
SPLIT_PATHS = 16_384
PRECISION = 0.012  # of each rate


def _embedded(x: Tensor, domain: Domain) -> Tensor:
    """With each angle as a point on its circle."""
    if not domain.has_periods:
        return x
    turn = x * (2 * torch.pi / domain.period)
    return torch.cat([torch.where(domain.periodic, turn.cos(), x), turn.sin()[..., domain.periodic[:, 0], :]], -2)


def _slow_groups(before: Tensor, after: Tensor, random: torch.Generator) -> Tensor | None:
    """Each path's well, from the slow eigenvectors of the paths' moves between cells.

    A cell can straddle two wells. So a path that is not in the same well at both times is given none, as -1.
    """
    spread, mean = torch.std_mean(after, -1, keepdim=True)
    before, after = ((x - mean) / clouds.positive(spread, mean) for x in (before, after))
    centres = cells.find_centres(after, torch.ones_like(after[0]), CELLS, 5, random)
    origins, ends = (cells.nearest(centres, y) for y in (before, after))
    counts = torch.bincount(origins * CELLS + ends, minlength=CELLS**2).view(CELLS, CELLS).double()
    counts = counts + counts.T
    scale = (counts.sum(1, keepdim=True) + 2).rsqrt()  # a cell of one stray path makes no well
    values, vectors = torch.linalg.eigh(counts * scale * scale.T)
    wells = int((values > SLOW).sum())
    if not 1 < wells <= MOST_WELLS or values[-wells - 1] > FAST:
        return None
    directions = torch.nn.functional.normalize(vectors[:, -wells:])
    leaders = [directions[counts.sum(1).argmax()]]
    for _ in range(wells - 1):
        likeness = (directions @ torch.stack(leaders).T).amax(1) + (counts.sum(1) < 8)
        leaders.append(directions[likeness.argmin()])
    homes = (directions @ torch.stack(leaders).T).argmax(1)
    groups = homes[ends].where(homes[origins] == homes[ends], -1)
    return groups if torch.bincount(groups[groups >= 0], minlength=wells).min() >= LANDMARKS else None


def _landmarks(members: list[Tensor], random: torch.Generator) -> Tensor:
    """The centres of some cells in each well. A sound one stands in for any that would claim paths which may turn back.

    Those are the ones whose nearest neighbour is another well's, and those of a few paths on their way between wells.
    """
    centres = [cells.find_centres(part, torch.ones_like(part[0]), LANDMARKS, 3, random) for part in members]
    sizes = torch.stack(
        [cells.nearest(*pair).bincount(minlength=LANDMARKS) for pair in zip(centres, members, strict=True)]
    )
    landmarks = torch.stack(centres)
    flat = landmarks.flatten(0, 1)
    neighbours = torch.cdist(flat, flat).fill_diagonal_(torch.inf).argmin(1).view(-1, LANDMARKS)
    wells = torch.arange(len(landmarks))
    sound = (neighbours // LANDMARKS == wells[:, None]) & (sizes > SPARSE * sizes.sum(1, keepdim=True))
    return landmarks.where(sound[..., None], landmarks[wells, sound.long().argmax(1)][:, None])


@dataclass(frozen=True, eq=False)
class Wells:
    """`landmarks` (wells, landmarks, size) lie in coordinates in which a well is about round, with unit width."""

    domain: Domain
    whitening: Tensor
    landmarks: Tensor

    @classmethod
    def between(cls, before: Tensor, after: Tensor, domain: Domain, random: torch.Generator) -> "Wells | None":
        """From the same paths (dimension, count) at two times far apart. None if there are no clear wells."""
        points = _embedded(after, domain)
        groups = _slow_groups(_embedded(before, domain), points, random)
        if groups is None:
            return None
        members = [points[:, groups == well] for well in range(int(groups.max()) + 1)]
        variances = torch.stack([part.var(1) for part in members]).mean(0)
        whitening = variances.rsqrt().nan_to_num(0, 0, 0)[:, None]
        return cls(domain, whitening, _landmarks([whitening * part for part in members], random))

    @classmethod
    def among(cls, ensemble: SteadyEnsemble) -> "Wells | None":
        """Those in which an ensemble's paths stay while it runs on."""
        before = ensemble.x[0]
        return cls.between(before, ensemble.run(WELL_STEPS // 2)[0], ensemble.equation.domain, ensemble.random)

    def __len__(self) -> int:
        return len(self.landmarks)

    def distances(self, x: Tensor) -> Tensor:
        """To each well, with shape (..., wells, count)."""
        y = self.whitening * _embedded(x, self.domain)
        marks = self.landmarks.flatten(0, 1)
        squares = (marks.square().sum(1, keepdim=True) - 2 * marks @ y).unflatten(-2, (len(self), -1)).amin(-2)
        return (squares + y.square().sum(-2, keepdim=True)).clamp(min=0).sqrt()

    def of(self, x: Tensor) -> Tensor:
        return self.distances(x).min(-2).indices

    def shares(self, ensemble: SteadyEnsemble, seconds: float) -> tuple[Tensor, float]:
        """The steady shares, and their standard error. Each well gets a weighted ensemble of its own."""
        x = ensemble.x[0]
        homes = self.of(x)
        count = SPLIT_PATHS // len(self)
        starts = [
            x[:, cells.systematic_picks((homes == well).double(), count, ensemble.random)] for well in range(len(self))
        ]
        mixed = torch.stack(starts)[..., torch.randperm(count, generator=ensemble.random)]
        split = SteadyEnsemble(ensemble.equation, mixed, ensemble.random, ensemble.effort, ensemble.scheme)
        split.chosen = ensemble.chosen
        own = torch.eye(len(self), dtype=torch.bool)[..., None]
        latest: list[Tensor] = []

        def arrivals(step: Step) -> Tensor:
            distances = self.distances(step.x)
            home = distances.diagonal(dim1=0, dim2=1).T
            away, other = distances.masked_fill(own, torch.inf).min(1)
            latest[:] = [home / (home + away) / ARRIVED]
            return (other + 1) * (latest[0] > 1)

        rates, errors = event_rates(split, lambda _: latest[0], arrivals, len(self), seconds, PRECISION)
        shares = _steady_shares(rates)
        tried = [_steady_shares((rates + errors * clouds.gaussian(rates.shape, split.random)).abs()) for _ in range(32)]
        error = float(torch.stack(tried).std(0).max()) if (rates.sum(1) > 0).all() else 1.0
        return shares, error


def _steady_shares(rates: Tensor) -> Tensor:
    """Of the chain that jumps from well i to well j at the rate rates[i, j]."""
    rates = rates / rates.max().clamp(min=1e-300) + 1e-30
    balance = (rates - torch.diag(rates.sum(1))).T
    balance[-1] = 1
    return (
        torch.linalg.solve_ex(balance, torch.eye(len(rates), dtype=rates.dtype)[-1])[0]
        .nan_to_num(1 / len(rates))
        .clamp(min=0)
    )

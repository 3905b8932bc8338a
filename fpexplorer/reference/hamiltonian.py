"""Draws from a known log-density by Hamiltonian Monte Carlo. Metropolis' test removes any bias from the step."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.paths import clouds
from fpexplorer.paths.cells import systematic_picks
from fpexplorer.paths.effort import Effort
from fpexplorer.paths.mixing import Snapshots, bounded_features
from fpexplorer.paths.step_size import step_seconds
from fpexplorer.problem import Equation
from fpexplorer.reference.laws import CloudLaw
from fpexplorer.reference.log_density import LogDensity

ACCEPTANCE = 0.8
LEAPS = (6, 40)  # in one move
WARMING_MOVES = 14
CAREFUL_SHARE = 0.25  # of the chains take a shorter step in each move, so that none sticks in a narrow place
SHORTEST_STEP = 1 / 16  # of theirs, over the usual one
DISAGREEMENT = 4.0  # in standard errors, between the chains that started on paths and on peaks
MOVES_PER_LOOK = 12
WANTED_SIZE = 60_000
MOST_SECONDS = 12.0  # nominal
KEPT_POINTS = 2**18
KEPT_NUMBERS = 5e6
MIXED = 5.0  # draws that each chain must be worth. One that stays in its well is worth one
ANNEALED_NUMBERS = 600_000
ANNEALED_CHAINS = (16_384, 100_000)
STAGE_VARIANCE = 0.05  # of the log-weights in one stage of annealing
MOST_STAGES = 150


class Chains:
    """Many independent chains at `x` (dimension, count). They bounce off walls like billiard balls."""

    def __init__(self, target: LogDensity, equation: Equation, x: Tensor, random: torch.Generator) -> None:
        self.target = target
        self.equation = equation
        self.x = x
        self.random = random
        self.effort = Effort()
        self.heights = target.height(x)
        self.step = 0.5
        self.leaps = LEAPS[0]
        self.adapt()

    def adapt(self) -> None:
        """Take the mass matrix from F = E[∇L∇Lᵀ], which measures the wells' widths and not their distance."""
        x = self.x[:, :: max(1, self.x.shape[1] // 2048)]
        unit = x.std(1, keepdim=True)
        slopes = (unit * self.target.slope(x)).nan_to_num(0, 0, 0)
        lengths = slopes.norm(dim=0)
        slopes = slopes * (lengths.quantile(0.98) / lengths).nan_to_num(1).clamp(max=1)
        information = slopes @ slopes.T / x.shape[1] + torch.eye(len(x)) / 4
        values, vectors = torch.linalg.eigh(
            information.diag().diag() if self.equation.domain.has_walls else information
        )
        self._root = unit * (vectors * values.rsqrt()) @ vectors.T
        self._reach = float(torch.linalg.solve(self._root, x).cov().nan_to_num(0).norm() / len(x) ** 0.25) ** 0.5

    def move(self) -> float:
        """One trajectory for each chain, with a step of its own. Returns the share that was accepted."""
        domain = self.equation.domain
        jitter, care = torch.rand(2, self.x.shape[1], generator=self.random).double()
        careful = care < CAREFUL_SHARE
        step = self.step * (0.25 + jitter) * (SHORTEST_STEP ** (care / CAREFUL_SHARE)).where(careful, 1)
        momentum = clouds.gaussian(self.x.shape, self.random)
        energy = momentum.square().sum(0) / 2 - self.heights
        x = self.x
        momentum = momentum.addcmul(step / 2, self._root.T @ self.target.slope(x))
        for leap in range(self.leaps):
            free = x.addcmul(step, self._root @ momentum)
            x = domain.fold(free)
            if domain.has_walls:
                momentum = torch.where(
                    ((free < domain.low) | (free > domain.high)) & domain.walled, -momentum, momentum
                )
                twice = ((free - x).abs() > 2 * (domain.high - domain.low)) & domain.walled
                energy = energy.masked_fill(twice.any(0), -torch.inf)
            momentum.addcmul_(step / 2 if leap == self.leaps - 1 else step, self._root.T @ self.target.slope(x))
        heights = self.target.height(x)
        gain = energy + heights - momentum.square().sum(0) / 2
        accepted = (torch.rand(len(gain), generator=self.random).log() < gain) & heights.isfinite()
        self.x = torch.where(accepted, x, self.x)
        self.heights = torch.where(accepted, heights, self.heights)
        self.effort.add((self.leaps + self.target.nodes) * step_seconds(self.equation, x.shape[1], False))
        return float(accepted[~careful].double().mean())

    def tuned_move(self) -> None:
        self.step *= float(np.exp(2 * (self.move() - ACCEPTANCE)))
        self.adapt()

    def warm_up(self) -> None:
        for move in range(WARMING_MOVES):
            self.tuned_move()
            if move >= 3:
                self.leaps = int(np.clip(1.5 * self._reach / self.step, *LEAPS))


def _remember_their_start(snapshots: Tensor) -> bool:
    """Whether the even chains, which started on paths, still differ from the odd ones, which started on peaks."""
    means = bounded_features(snapshots).mean(0)
    on_paths = means[:, ::2]
    on_peaks = means[:, 1::2]
    error = ((on_paths.var(1) + on_peaks.var(1)) / on_paths.shape[1]).sqrt()
    return bool(((on_paths.mean(1) - on_peaks.mean(1)).abs() > DISAGREEMENT * error).any())


def chained_law(chains: Chains) -> CloudLaw | None:
    """Snapshots of the chains, without the first third. None if they do not mix."""
    count = chains.x.shape[1]
    snapshots: list[Tensor] = []
    effective_size = 0.0
    biased = True
    while (biased or effective_size < WANTED_SIZE) and (not snapshots or chains.effort.within(MOST_SECONDS)):
        for _ in range(MOVES_PER_LOOK):
            chains.move()
            snapshots.append(chains.x)
        kept = snapshots[len(snapshots) // 3 :]
        stride = int(np.ceil(len(kept) * count / min(KEPT_POINTS, KEPT_NUMBERS / len(chains.x))))
        stacked = torch.stack(kept[::stride])
        gathered = Snapshots.of(stacked[:, None])
        effective_size = gathered.effective_size
        biased = _remember_their_start(stacked)
        if len(snapshots) >= 3 * MOVES_PER_LOOK and effective_size < 1.5 * count:
            return None
        if (
            not biased and stride > 1 and effective_size > 0.7 * len(stacked) * count
        ):  # all that can be kept is independent
            break
    return (
        CloudLaw(gathered.by_path[0].T.numpy(), effective_size)
        if effective_size > MIXED * count and not biased
        else None
    )


def annealed_law(chains: Chains) -> CloudLaw | None:
    """Sequential Monte Carlo along q^(1−β)·ρ^β, from a Gaussian q that covers all the chains' wells."""
    target = chains.target
    domain = chains.equation.domain
    random = chains.random
    spread, centre = torch.std_mean(chains.x, 1, keepdim=True)
    boxed = (domain.high - domain.low).isfinite()  # q is flat in these variables
    precision = ~boxed / (1.2 * spread) ** 2
    z = clouds.gaussian((len(centre), int(np.clip(ANNEALED_NUMBERS / len(centre), *ANNEALED_CHAINS))), random)
    x = torch.where(boxed, domain.low + (domain.high - domain.low) * torch.special.ndtr(z), centre + 1.2 * spread * z)
    x = clouds.refilled(x, ~domain.contains(x), random)

    def base(y: Tensor) -> Tensor:
        return -(precision * (y - centre).square()).sum(0) / 2

    def between(beta: float) -> LogDensity:
        return LogDensity(
            lambda y: beta * target.raw_height(y) + (1 - beta) * base(y),
            lambda y: beta * target.slope(y) - (1 - beta) * precision * (y - centre),
            target.nodes,
        )

    walkers = Chains(between(0), chains.equation, x, random)
    beta = 0.0
    gaps = (target.height(x) - base(x)).clamp(min=-1e100)
    for stage in range(1, MOST_STAGES + 1):
        rise = 1 - beta
        while (weights := (rise * gaps).softmax(0)).square().sum() * len(gaps) > 1 + STAGE_VARIANCE and rise > 1e-30:
            rise /= 1.4
        beta = min(beta + rise, 1.0)
        picks = systematic_picks(weights, len(gaps), random)
        walkers.target = between(beta)
        walkers.x = walkers.x[:, picks]
        walkers.heights = base(walkers.x) + beta * gaps[picks]
        walkers.tuned_move()
        gaps = (walkers.heights - base(walkers.x)) / beta
        if beta > 1 - 1e-12:
            walkers.move()
            shuffled = walkers.x.T[torch.randperm(len(gaps), generator=random)]
            return CloudLaw(shuffled.numpy(), len(gaps) / (1 + stage * STAGE_VARIANCE / 2))
    return None

"""The network for many dimensions: each variable's law given the ones before it.

One small network per variable gives a mixture for that variable's innovation, which is what the frame's linear
prediction leaves. The density is the product of these laws, so it is exact. A network looks at a bounded number of
earlier variables, its parents, and at the mean and mean square of all of them, so the cost is linear in the dimension.

An angle is the direction of a point in the plane that is Gaussian round the network's output (a projected normal law).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh, silu

from fpexplorer.solver.layers import frozen_copy
from fpexplorer.solver.networks.chart import Chart
from fpexplorer.solver.networks.frame import LEAST_RESULTANT, Frame
from fpexplorer.solver.networks.mixture import LOG_ROOT_TWO_PI

SIGNALS = 3  # that each parent sends
SUMMARIES = 4  # the linear prediction, and over all earlier variables the means of the `summands`
HEADS = 4  # per component: its logit, its mean, its log-width, and for an angle the second coordinate of its mean
WIDTH_HEAD = 2
TIME_BUMPS = 10
FIRST_WIDTH = 0.6  # of each component at the start, when together they make a standard normal law
FIRST_REACH = 2.5  # of their means, if there are many
LARGEST_SIGNAL = 8.0
SQUARE_LIMIT = 20.0  # at which a squared innovation levels off, so that one far point cannot throw the network
NO_IMAGE = 1e3  # in widths: where a variable without a wall has its mirror image
LOG_WIDTHS = (-7.0, 3.0)
SPREAD_ANGLE = math.sqrt(-2 * math.log(LEAST_RESULTANT))  # the frame's scale, in radians, of a fully spread angle
NEGLIGIBLE = 25.0  # below the likeliest component, in the logarithm: smaller gradients underflow, which is slow
CHUNK = 4096  # samples at a time, which keeps a network's layers in the cache


def context_of(position: float, settings: Tensor) -> Tensor:
    """What every network is told of the time and the parameters, with shape (size, settings).

    `position` runs from 0 at the first time node to 1 at the last.
    """
    bumps = (-(position * (TIME_BUMPS - 1) - torch.arange(TIME_BUMPS)).square()).exp()
    times = torch.cat([bumps, torch.tensor([2 * position - 1])]).expand(len(settings), -1)
    return torch.cat([times, settings, settings.square() - 0.5], 1).T.float()


@dataclass(frozen=True, eq=False)
class Encoded:
    """Points as the networks see them. Each tensor has shape (..., dimension, count), in single precision.

    On a line: the standardised value, the innovation, and the way from the innovation to its nearest mirror image.
    For an angle: the sine and the cosine about the frame's centre, and the frame's concentration.
    """

    first: Tensor
    second: Tensor
    third: Tensor


def _concentration(frame: Frame, chart: Chart) -> Tensor:
    radians = frame.scale * (2 * torch.pi / chart.period)
    return (1 / radians.clamp(min=1e-6) - 1 / SPREAD_ANGLE).clamp(min=0)


def encoded(u: Tensor, frame: Frame, chart: Chart) -> Encoded:
    value = ((u - frame.centre) / frame.scale).float().nan_to_num(0, 0, 0)
    innovation = frame.standardised(u).float()
    if not chart.has_folds:
        return Encoded(value, innovation, torch.full_like(value, NO_IMAGE))
    turn = (u - frame.centre) * (2 * torch.pi / chart.period)
    own_width = frame.root.diagonal(dim1=-2, dim2=-1)[..., None]
    to_image = ((chart.nearest_image(u, frame.centre) - u) / own_width).where(chart.folded & frame.alive, NO_IMAGE)
    first = torch.where(chart.periodic, turn.sin(), value)
    second = torch.where(chart.periodic, turn.cos(), innovation)
    third = torch.where(chart.periodic, _concentration(frame, chart), to_image.clamp(-NO_IMAGE, NO_IMAGE))
    return Encoded(first.float(), second.float(), third.float())


def _signals(points: Encoded, periodic: Tensor) -> Tensor:
    """What each variable tells its children, with shape (dimension, SIGNALS, count)."""
    square = points.second.square()
    levelled = (square * (1 + (square / SQUARE_LIMIT).square()).rsqrt() - 1) / 2
    last = torch.where(periodic, points.first * points.third, levelled)
    return torch.stack([points.first, points.second, last], 1).clamp(-LARGEST_SIGNAL, LARGEST_SIGNAL)


def _log_normals(e: Tensor, means: Tensor, log_widths: Tensor) -> Tensor:
    log_sharpness = -log_widths
    scores = (e[:, None] - means) * log_sharpness.exp()
    return torch.addcmul(log_sharpness - LOG_ROOT_TWO_PI, scores, scores, value=-0.5)


def _plane_points(heads: tuple[Tensor, ...], concentration: Tensor) -> tuple[Tensor, Tensor]:
    """For an angle, each component's mean in the plane: along the frame's centre, and across it."""
    _, across, log_widths, along = heads
    sharpness = (-log_widths).exp()
    return (along + concentration[:, None]) * sharpness, across * sharpness


def _log_projected_normals(along: Tensor, across: Tensor, sine: Tensor, cosine: Tensor) -> Tensor:
    """The log-density per radian of the direction of a standard normal point round (along, across)."""
    ahead = along * cosine[:, None] + across * sine[:, None]
    aside = along * sine[:, None] - across * cosine[:, None]
    # The radial integral is φ(ahead) + ahead·Φ(ahead). Far behind the origin that cancels, and φ/ahead² takes over.
    near = ahead.clamp(min=-3)
    radial = ((-near.square() / 2 - LOG_ROOT_TWO_PI).exp() + near * torch.special.ndtr(near)).log()
    behind = ahead.clamp(max=-3)
    tail = (9 - behind.square()) / 2 - ((behind.square() + 2.6) / 11.6).log()
    return radial + tail - aside.square() / 2 - LOG_ROOT_TWO_PI


class Autoregressive(nn.Module):
    """`parents` has shape (dimension, most). An entry that equals the dimension stands for no parent."""

    parents: Tensor

    def __init__(
        self, parents: Tensor, context_size: int, width: int, components: int, summaries: int = SUMMARIES
    ) -> None:
        super().__init__()
        self.components = components
        self.summaries = summaries
        self.register_buffer("parents", parents)
        n = self.dimension = len(parents)
        inputs = SIGNALS * parents.shape[1] + summaries + context_size
        self.first = nn.Parameter(torch.zeros(n, width, inputs))
        self.first_bias = nn.Parameter(torch.zeros(n, width, 1))
        self.second = nn.Parameter(torch.zeros(n, width, width))
        self.second_bias = nn.Parameter(torch.zeros(n, width, 1))
        self.last = nn.Parameter(torch.zeros(n, HEADS * components, width))
        self.last_bias = nn.Parameter(torch.zeros(n, HEADS * components, 1))
        self.shortcut = nn.Parameter(torch.zeros(n, HEADS, inputs))  # straight from the inputs, for all components

    @torch.no_grad()
    def reset(self, random: torch.Generator) -> None:
        """Start as the frame's own Gaussian."""
        used = SIGNALS * (self.parents < self.dimension).sum(1) + SUMMARIES
        for weights, size in ((self.first, 0.7), (self.first_bias, 0.5), (self.second, self.second.shape[-1] ** -0.5)):
            weights.copy_(weights[0].clone().normal_(0, size, generator=random))
        self.first.div_(used.sqrt()[:, None, None])
        means = torch.linspace(-1, 1, self.components) * FIRST_REACH * (1 - 1 / self.components)
        logits = -means.square() / (2 * (1 - FIRST_WIDTH**2))
        heads = [logits, means, torch.full_like(means, math.log(FIRST_WIDTH)), 0 * means]
        self.last_bias.copy_(torch.cat(heads)[:, None])

    def heads(self, inputs: Tensor, variables: slice = slice(None)) -> tuple[Tensor, ...]:
        """Log-shares, means, log-widths and second means, each (variables, components, count)."""
        hidden = silu(torch.baddbmm(self.first_bias[variables], self.first[variables], inputs))
        hidden = silu(torch.baddbmm(self.second_bias[variables], self.second[variables], hidden))
        outputs = torch.baddbmm(self.last_bias[variables], self.last[variables], hidden)
        outputs = outputs.unflatten(1, (HEADS, self.components)) + (self.shortcut[variables] @ inputs)[:, :, None]
        logits, means, log_widths, along = outputs.unbind(1)
        return logits.log_softmax(1), means, hardtanh(log_widths, *LOG_WIDTHS), along  # a clamp with a quicker gradient

    def widened(self, contexts: Tensor, amounts: Tensor) -> "Autoregressive":
        """A frozen copy whose log-widths are larger by about these amounts in these contexts (size, count)."""
        wider = frozen_copy(self)
        wider.shortcut[:, WIDTH_HEAD, -len(contexts) :] += amounts @ torch.linalg.pinv(contexts)
        return wider

    def summands(self, signals: Tensor) -> Tensor:
        """A variable's value, its innovation's square, and its own square. Files of version 2 lack the last."""
        return torch.cat([signals[:, ::2], signals[:, :1].square() - 1], 1)[:, : self.summaries - 1]

    def inputs(self, points: Encoded, prediction: Tensor, context: Tensor, periodic: Tensor) -> Tensor:
        """Shape (dimension, inputs, count). `prediction` is the frame's, in each variable's standard deviations."""
        signals = _signals(points, periodic)
        earlier = torch.arange(self.dimension).clamp(min=1)[:, None, None]
        summands = self.summands(signals)
        totals = summands.cumsum(0) - summands
        padded = torch.cat([signals, torch.zeros_like(signals[:1])])
        parts = [
            padded.index_select(0, self.parents.flatten()).view(self.dimension, -1, signals.shape[-1]),
            prediction[:, None],
            totals / earlier,
        ]
        return torch.cat([*parts, context.expand(self.dimension, -1, signals.shape[-1])], 1)

    def log_densities(self, points: Encoded, prediction: Tensor, context: Tensor, chart: Chart) -> Tensor:
        """Each variable's conditional log-density: of its innovation, or of its angle in radians."""
        heads = self.heads(self.inputs(points, prediction, context, chart.periodic))
        log_shares, means, log_widths, _ = heads
        logs = _log_normals(points.second, means, log_widths)
        if chart.has_folds:
            logs = torch.logaddexp(logs, _log_normals(points.second + points.third, means, log_widths))
            if chart.periodic.any():
                plane = _plane_points(heads, points.third * chart.periodic)
                angles = _log_projected_normals(*plane, points.first, points.second)
                logs = torch.where(chart.periodic[..., None], angles, logs)
        joint = log_shares + logs
        highest = joint.detach().amax(1)
        return highest + hardtanh(joint - highest[:, None], -NEGLIGIBLE, 1).exp().sum(1).log()


def prediction_of(points: Encoded, frame: Frame, chart: Chart) -> Tensor:
    """The part of each standardised value that the earlier variables explain."""
    own_share = (frame.root.diagonal(dim1=-2, dim2=-1)[..., None] / frame.scale).nan_to_num(0, 0, 0).float()
    return ((points.first - own_share * points.second) * ~chart.periodic).clamp(-LARGEST_SIGNAL, LARGEST_SIGNAL)


class AutoregressiveLaw:
    """The network at one time and one setting."""

    def __init__(self, network: Autoregressive, context: Tensor, frame: Frame, chart: Chart) -> None:
        self._network = network
        self._context = context
        self._frame = frame
        self._chart = chart

    def push(self, z: Tensor, picks: Tensor) -> Tensor:
        """The rows of z hold each variable's innovation, then its choice of component, then an angle's second noise."""
        return torch.cat(
            [self._push_chunk(part.unflatten(0, (-1, self._network.dimension))) for part in z.split(CHUNK, 1)], 1
        )

    def _push_chunk(self, z: Tensor) -> Tensor:
        network = self._network
        chart = self._chart
        centre = self._frame.centre[0]
        root = self._frame.root[0]
        scale = self._frame.scale[0].clamp(min=1e-300)
        n, count = z.shape[1:]
        choices = torch.special.ndtr(z[1])
        concentrations = _concentration(self._frame, chart)[0].float()
        u = torch.zeros(n, count, dtype=torch.float64)
        innovations = torch.zeros_like(u)
        signals = torch.zeros(n + 1, SIGNALS, count)
        totals = torch.zeros(network.summaries - 1, count)
        flags = zip(
            chart.periodic[:, 0].tolist(), chart.folded[:, 0].tolist(), self._frame.alive[0, :, 0].tolist(), strict=True
        )
        for i, (periodic, folded, alive) in enumerate(flags):
            row = slice(i, i + 1)
            predicted = root[row, :i] @ innovations[:i]
            prediction = (predicted / scale[i]).float().clamp(-LARGEST_SIGNAL, LARGEST_SIGNAL)
            parts = [signals[network.parents[i]].flatten(0, 1), prediction, totals / max(i, 1)]
            heads = network.heads(torch.cat([*parts, self._context.expand(-1, count)])[None], row)
            component = (heads[0].exp().cumsum(1) < choices[i]).sum(1, keepdim=True).clamp(max=network.components - 1)
            chosen = tuple(head.gather(1, component) for head in heads)
            if periodic:
                along, across = _plane_points(chosen, concentrations[row])
                turn = torch.atan2(across[0] + z[0, row], along[0] + z[2, row]) * alive
                u[row] = centre[i] + turn.double() * (chart.period[i] / (2 * torch.pi))
                point = Encoded(turn.sin(), turn.cos(), concentrations[row])
            else:
                innovations[row] = (chosen[1][0] + chosen[2][0].exp() * z[0, row]) * alive
                u[row] = centre[i] + predicted + root[i, i] * innovations[row]
                if folded and alive:
                    u[row] = chart.marginal([i]).fold(u[row])
                    innovations[row] = (u[row] - centre[i] - predicted) / root[i, i]
                point = Encoded(((u[row] - centre[i]) / scale[i]).float(), innovations[row].float(), prediction)
            signals[row] = _signals(point, chart.periodic[row])
            totals += network.summands(signals[row])[0]
        return chart.fold(u)

    def density(self, u: Tensor) -> Tensor:
        chart = self._chart
        units = torch.where(chart.periodic, chart.period / (2 * torch.pi), self._frame.root[0].diagonal()[:, None])
        logs = []
        for part in u.split(max(1, CHUNK * 8 // len(u)), 1):
            points = encoded(part[None], self._frame, chart)
            prediction = prediction_of(points, self._frame, chart)[0]
            single = Encoded(points.first[0], points.second[0], points.third[0])
            logs.append(self._network.log_densities(single, prediction, self._context, chart).double().sum(0))
        return (torch.cat(logs) - units.abs().log().sum()).exp()

    def marginal(self, variables: list[int]) -> None:
        """There is no closed form."""

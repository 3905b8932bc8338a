"""Views of the dependence between variables, chosen on one part of two clouds and measured on the rest."""

import numpy as np
import torch
from torch import Tensor

from fpexplorer.problem import Equation
from fpexplorer.reference.views import Scales, View, blur

MOST_VARIABLES = 128
CHOOSING_SHARE = 0.25
MOST_POINTS = 2**16
KNOTS = np.linspace(0, 1, 33)
PAIRS = 3


def _features(cloud: np.ndarray, reference: np.ndarray, equation: Equation, variables: np.ndarray) -> Tensor:
    """Two rows per variable: cos πu and cos 2πu of its rank u in the reference, or an angle's sine and cosine."""
    features = torch.empty(len(variables), 2, len(cloud))
    for rows, i in zip(features, variables, strict=True):
        if equation.domain.periodic[i]:
            turn = torch.from_numpy(cloud[:, i]) * (2 * np.pi / equation.domain.period[i])
            rows[0] = turn.sin()
            rows[1] = turn.cos()
        else:
            ranks = np.interp(cloud[:, i], np.quantile(reference[:8192, i], KNOTS), KNOTS)
            rows[0] = (np.pi * torch.from_numpy(ranks).float()).cos()
            rows[1] = 2 * rows[0].square() - 1
    return features.flatten(0, 1)


def dependence_distances(
    reference: np.ndarray, samples: np.ndarray, frame: Scales, equation: Equation
) -> dict[str, float]:
    """KS distances in the products of features whose covariances differ most, and along that difference's main axes."""
    variables = np.flatnonzero(~frame.fixed)[:MOST_VARIABLES]
    if len(variables) < 2 or not np.isfinite(samples).all():
        return {}
    reference = frame.snapped(reference[: 2 * MOST_POINTS])
    covariances = []
    rests = []
    for cloud in (reference, frame.snapped(samples[:MOST_POINTS])):
        features = _features(cloud, reference, equation, variables)
        choosing = int(CHOOSING_SHARE * len(cloud))
        covariances.append(features[:, :choosing].cov())
        rests.append(features[:, choosing:])
    owners = torch.arange(2 * len(variables)) // 2
    difference = (covariances[1] - covariances[0]) * (owners[:, None] != owners)

    def distance(theirs: Tensor, ours: Tensor) -> float:
        return View(theirs.numpy() + blur(len(theirs))).distance(ours.numpy() + blur(len(ours)))

    found: dict[str, float] = {}
    for place in difference.triu().abs().flatten().topk(PAIRS).indices.tolist():
        i, j = divmod(place, len(owners))
        name = f"the dependence between {' and '.join(equation.variables[variables[k // 2]] for k in (i, j))}"
        found[name] = max(found.get(name, 0), distance(*(rest[i] * rest[j] for rest in rests)))
    axes = torch.linalg.eigh(difference)[1].T[[0, -1]]
    found["the dependence between the variables"] = max(distance(*(axis @ rest for rest in rests)) for axis in axes)
    return found

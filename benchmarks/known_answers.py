"""Ten problems with known answers, of the kinds that are hardest for the method. Nothing here uses the solver.

Each answer is `draw(random, count, t)`, from a closed form or from a plain NumPy simulation with small steps.
"""

import numpy as np
from scipy import linalg

from fpexplorer import Problem

TURN = {"low": 0, "high": "2*pi", "boundary": "periodic"}


def by_rejection(log_density, low, high):
    def draw(random, count, t):
        kept, ceiling = [], log_density(*random.uniform(low, high, (10**6, len(low))).T).max() + 0.05
        while sum(map(len, kept)) < count:
            points = random.uniform(low, high, (10**6, len(low)))
            kept.append(points[np.log(random.random(10**6)) < log_density(*points.T) - ceiling])
        return np.concatenate(kept)[:count]

    return draw


def by_small_steps(drift, noise, mean, std, dt):
    def draw(random, count, t):
        x, steps = np.array(mean)[:, None] + std * random.standard_normal((len(mean), count)), round(t / dt)
        for _ in range(steps):
            kick, first = np.array(noise)[:, None] * (t / steps) ** 0.5 * random.standard_normal(x.shape), drift(x)
            x = x + kick + (first + drift(x + kick + first * t / steps)) * t / steps / 2
        return x.T

    return draw


def square_root_process(random, count, t):
    scale = 0.15**2 * (1 - np.exp(-0.6 * t)) / (4 * 0.6)
    return scale * random.noncentral_chisquare(4 * 0.6 * 0.04 / 0.15**2, 0.01 * np.exp(-0.6 * t) / scale, (count, 1))


def two_stocks(random, count, t):
    noise = np.array([[0.4, 0], [0.3, 0.4]])
    return [100, 0.5] * np.exp(np.array([0.05, -0.1]) * t + t**0.5 * random.standard_normal((count, 2)) @ noise.T)


def spring(random, count, t):
    drift = np.array([[0, 1], [-9, -0.3]])
    steady, move = linalg.solve_continuous_lyapunov(drift, -np.diag([0, 1.0])), linalg.expm(drift * t)
    return random.multivariate_normal(move @ [1, 0], steady - move @ steady @ move.T, count)


def channel(random, count, t):
    free = [1, 0.3] + np.array([4, 0]) * t + np.array([1, 0.6]) * t**0.5 * random.standard_normal((count, 2))
    return np.stack([free[:, 0] % (2 * np.pi), 1 - np.abs(free[:, 1] % 2 - 1)], 1)


def student_cloud(random, count, t):
    return random.standard_normal((count, 6)) / np.sqrt(random.chisquare(5, (count, 1)))


def three_wells(x, y):
    return -2 * (0.6 * (x * x + y * y) ** 2 - x**3 + 3 * x * y * y - 0.8 * (x * x + y * y) + 0.03 * x) / 0.09


KNOWN = {
    "coupled bistable units, 10-D evolution": (
        Problem(
            dimension=10, drift="1.5x - x^3 + 0.4(mean(x) - x)", noise=0.8, t_end=3, initial={"mean": 0.1, "std": 0.2}
        ),
        by_small_steps(lambda x: 1.5 * x - x * x * x + 0.4 * (x.mean(0) - x), [0.8] * 10, [0.1] * 10, 0.2, 0.015),
    ),
    "Van der Pol, two periods": (
        Problem.preset("van-der-pol"),
        by_small_steps(lambda x: np.stack([x[1], 0.6 * (1 - x[0] ** 2) * x[1] - x[0]]), [0, 0.4], [1.5, 0], 0.15, 0.01),
    ),
    "kicked spring from a point, four periods": (
        Problem(
            variables=["x", "v"], drift=["v", "-9x - 0.3v"], noise=[0, 1], t_end=8.4, initial={"mean": [1, 0], "std": 0}
        ),
        spring,
    ),
    "interest rate from a point": (Problem.preset("interest-rate"), square_root_process),
    "two correlated stocks, Stratonovich": (
        Problem(
            variables=["A", "B"],
            drift=["0.05A", "-0.1B"],
            noise=[["0.4A", 0], ["0.3B", "0.4B"]],
            calculus="stratonovich",
            t_end=2,
            initial={"mean": [100, 0.5], "std": 0},
        ),
        two_stocks,
    ),
    "flow round a circular channel": (
        Problem(
            variables=["phi", "y"],
            drift=[4, 0],
            noise=[1, 0.6],
            t_end=2,
            initial={"mean": [1, 0.3], "std": 0},
            domain={"phi": TURN, "y": {"low": 0, "high": 1}},
        ),
        channel,
    ),
    "pendulum": (
        Problem.preset("pendulum"),
        by_rejection(lambda a, v: 2 * np.cos(a) - v * v / 2, [-np.pi, -6], [np.pi, 6]),
    ),
    "correlated noise in a walled corner": (
        Problem(
            variables=["x", "y"],
            drift=["-1 - 0.3y", "-0.6 - 0.5y"],
            diffusion_tensor=[[1, 0.6], [0.6, 1]],
            domain={"x": {"low": 0}, "y": {"low": 0}},
        ),
        by_rejection(lambda x, y: -2 * x - y * y / 2, [0, 0], [7, 5]),
    ),
    "heavy tails in six dimensions": (
        Problem(dimension=6, drift="-4.5x", diffusion_tensor="1 + sum(x^2)"),
        student_cloud,
    ),
    "three deep wells of unequal depth": (
        Problem(
            variables=["x", "y"],
            potential="0.6(x^2 + y^2)^2 - x^3 + 3x*y^2 - 0.8(x^2 + y^2) + 0.03x",
            noise=0.3,
        ),
        by_rejection(three_wells, [-2.2, -2.2], [2.2, 2.2]),
    ),
}

"""The paper's seven experiments: its own figure, ours by its method, and ours by the default method.

The two in many dimensions take hours on a CPU, so only a step of each is timed. To run one to its end, on a GPU if
there is one, name it: python -m benchmarks.paper ou-100d
"""

import sys

import numpy as np

import fpexplorer as fp
from benchmarks.report import header, row, timed
from fpexplorer.reference import find_reference

TRIAL_STEPS = 10  # which hold a usual share of the adversary's ascents
SEEDS = (0, 1, 2)
SAMPLES = 100_000
FRACTIONS = (0.05, 0.2, 0.5, 1.0)  # of t_end
CURVED = ("the drift", "the potential")


def moments(solution):
    x = solution.sample(SAMPLES, seed=0)
    return f"mean {x.mean():.3f}, deviation {x.std():.3f}"


def shares(solution):
    return f"{(solution.sample(SAMPLES, seed=0)[:, 0] > 0).mean():.0%} in the right well"


def radius(solution):
    return f"mean radius {np.linalg.norm(solution.sample(SAMPLES, seed=0), axis=1).mean():.3f}"


def final_errors(solution):
    """The mean absolute errors of the means and the variances at the end of a relaxation."""
    problem = solution.problem
    theta = problem.values["theta"]
    decay = np.exp(-theta * problem.t_end)
    mean = np.array(problem.initial["mean"]) * decay
    variance = (problem.initial["std"] * decay) ** 2 + problem.values["sigma"] ** 2 / (2 * theta) * (1 - decay**2)
    x = solution.sample(SAMPLES, seed=0)
    return f"errors {np.abs(x.mean(0) - mean).mean():.3f} (mean), {np.abs(x.var(0) - variance).mean():.3f} (variance)"


# Each preset, with what He and Cai (arXiv:2509.14575) report for it, and how we measure the like.
EXPERIMENTS = {
    "ou-1d": ("mean 2.019, deviation 0.974", moments),
    "double-well-1d": ("a plot with two peaks", shares),
    "double-well-2d": ("a plot with two peaks", shares),
    "ring": ("mean radius 1.979", radius),
    "ou-1d-transient": ("plots, and a loss below 1e-4", final_errors),
    "ou-10d": ("plots, and a loss of 1e-3 to 1e-4", final_errors),
    "ou-100d": ("errors 0.006 (mean), 0.009 (variance); 102 minutes on a GPU", final_errors),
}
LONG = ("ou-10d", "ou-100d")


def step_seconds(problem):
    """Two short runs tell the cost of a step apart from that of setting up."""
    short, long = (timed(fp.solve, problem, method="paper", steps=n, progress=False)[1] for n in (1, 1 + TRIAL_STEPS))
    return (long - short) / TRIAL_STEPS


def plain_distance(solution, reference):
    """KS over the variables, their combinations, the radius and the angle. The verdict adds sharper, curved views."""
    t_end = solution.problem.t_end
    distances = []
    for fraction in FRACTIONS if t_end else [0.0]:
        views = reference.views(fraction)
        found = views.distances(solution.sample(SAMPLES, fraction * t_end if t_end else None, seed=1))
        distances += [d for name, d in zip(views.names, found, strict=True) if not name.startswith(CURVED)]
    return max(distances)


def summary(problem, measure, seeds, **settings):
    """The first seed's figure and time, every seed's plain KS distance, and the worst that a verdict finds."""
    runs = [timed(fp.solve, problem, seed=seed, progress=False, **settings) for seed in seeds]
    reference = find_reference(problem.equation)
    distances = ", ".join(f"{plain_distance(solution, reference):.3f}" for solution, _ in runs)
    judged = max(solution.check().distance for solution, _ in runs)
    solution, seconds = runs[0]
    return f"{measure(solution)}; KS {distances} ({judged:.3f}); {seconds:.0f} s"


def main(names=()):
    header("Experiment", "In the paper", "Ours by its method", "Steps", "Ours by the default")
    for name in names or EXPERIMENTS:
        published, measure = EXPERIMENTS[name]
        problem = fp.Problem.preset(name)
        seeds = SEEDS[:1] if name in LONG else SEEDS
        if name in LONG and not names:
            ours = f"{step_seconds(problem):.2g} s a step"
        else:
            ours = summary(problem, measure, seeds, method="paper")
        row(f"`{name}`", published, ours, f"{problem.paper['steps']:,}", summary(problem, measure, seeds))


if __name__ == "__main__":
    main(sys.argv[1:])

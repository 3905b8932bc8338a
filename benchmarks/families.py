"""One sampler for whole ranges: its worst error, and its speed at a new setting beside a simulation's."""

import numpy as np

import fpexplorer as fp
from benchmarks import simulator
from benchmarks.report import header, row, timed
from fpexplorer.solution import reference_of

NOISE = 0.007  # what 50,000 perfect samples may score
TILTED = {"tilt": {"value": 0, "min": -0.3, "max": 0.3}, "sigma": {"value": 1, "min": 0.8, "max": 2}}
PROBLEMS = [
    fp.Problem.preset("ring"),
    fp.Problem.preset("tilted-well").replace(parameters=TILTED),
    fp.Problem.preset("ou-1d-transient"),
]


def main():
    header("Family", "Training (s)", "Worst KS of 20", "Worst corner", "2,000 samples (ms)", "torchsde (ms)", "Ratio")
    for problem in PROBLEMS:
        family, seconds = timed(fp.solve, problem, over=list(problem.values), progress=False)
        random = np.random.default_rng(0)
        settings = [{name: random.uniform(*span) for name, span in family.ranges.items()} for _ in range(20)]
        errors = [family.at(**values).check().distance for values in settings]
        ours = np.median([timed(lambda v=values, f=family: f.at(**v).sample(2000))[1] for values in settings])
        member = family.at(**settings[0])
        views = reference_of(member).views(float(problem.t_end is not None))
        setting = simulator.cheapest(member.problem, views, max(errors[0] + 0.001, NOISE), 50_000)[0]
        theirs = timed(simulator.simulate, member.problem, 2000, *setting)[1]
        worst = f"{max(errors):.3f}", f"{family.check(n=0).distance:.3f}"
        row(problem.name, seconds, *worst, 1e3 * ours, 1e3 * theirs, theirs / ours)

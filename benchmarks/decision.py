"""The decision problem beside PyDDM, which is made for it: dx = dt + dW from 0, between absorbing bounds at ±1."""

import logging

import numpy as np
import pyddm

import fpexplorer as fp
from benchmarks.report import header, row, timed
from fpexplorer.passages.simulated import Passages
from fpexplorer.reference import find_reference

T_END = 2.0
TIMES = np.linspace(0.05, T_END, 40)
TERMS = np.arange(1, 400, 2)[:, None]
SIDES = np.array([-1, 1])


def exact():
    """The share that has left through the low and the high bound by each time, from the eigenfunctions of the strip."""
    rates = 0.5 + (TERMS * np.pi) ** 2 / 8
    later = (np.pi / 4 * TERMS * np.sin(TERMS * np.pi / 2) * np.exp(-rates * TIMES) / rates).sum(0)
    return 1 / (1 + np.exp(-2 * SIDES)) - np.exp(SIDES) * later[:, None]


def shares_of(solution):
    summaries = [solution.exit_summary(t) for t in TIMES]
    return np.array([[summary[name][0].value for name in ("x low", "x high")] for summary in summaries])


def by_pyddm(spacing, method):
    model = pyddm.gddm(drift=1, noise=1, bound=1, mixture_coef=0, dx=spacing, dt=spacing, T_dur=T_END)
    solution = getattr(model, method)()
    return np.stack([np.interp(TIMES, solution.t_domain, solution.cdf(side)) for side in ("error", "correct")], 1)


def main():
    logging.getLogger("pyddm").setLevel(logging.ERROR)
    domain = {"x": {"low": -1, "high": 1, "boundary": "absorbing"}}
    problem = fp.Problem("dx = dt + dW", t_end=T_END, initial={"mean": 0}, domain=domain)
    truth = exact()

    def report(name, shares, seconds):
        row(name, f"{np.abs(shares - truth).max():.1e}", seconds)

    header("Method", "Largest error in an exit's share", "Time (s)")
    solution, seconds = timed(fp.solve, problem, progress=False)
    row("fpexplorer, `solve` (the survivors' law)", "", seconds)
    seconds = timed(solution.survival, TIMES)[1]  # the first question finds the whole law of the passages
    report("fpexplorer, the backward equation", shares_of(solution), seconds)
    law, seconds = timed(lambda: Passages(problem.equation, seed=0).law)
    report("fpexplorer, simulated paths", law.absorbed_by(TIMES), seconds)
    reference, seconds = timed(find_reference, problem.equation)
    report("fpexplorer, `reference()` (a grid)", reference.absorptions.law.absorbed_by(TIMES), seconds)
    for label, spacing, method in (
        ("closed form", 0.005, "solve_analytical"),
        ("implicit grid of 0.005", 0.005, "solve_numerical_implicit"),
        ("implicit grid of 0.001", 0.001, "solve_numerical_implicit"),
    ):
        report(f"PyDDM, {label}", *timed(by_pyddm, spacing, method))


if __name__ == "__main__":
    main()

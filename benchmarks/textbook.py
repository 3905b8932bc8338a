"""Textbook models: how many end accurate, and how soon. docs/accuracy.md says which the solver was tuned on."""

import fpexplorer as fp
from benchmarks.report import header, row, timed

ANGLE = {"low": "-pi", "high": "pi", "boundary": "periodic"}

MODELS = {
    "Gompertz's tumour": {"equations": "dx = 0.6 x log(50/x) dt + 0.25 x dW; x(0) = 1; 0 < t < 12"},
    "Budworm outbreaks": {"equations": "dx = (0.45 x (1 - x/12) - x^2/(1 + x^2)) dt + 0.12 x dW; x > 0"},
    "A locking phase (Adler)": {
        "equations": "dx = (0.9 - sin(x)) dt + 0.4 dW; x(0) = -2; 0 < t < 25",
        "domain": {"x": ANGLE},
    },
    "Stommel's ocean box": {"equations": "dy = (1.1 - y (1 + 6.2 (1 - y)^2)) dt + 0.2 dW"},
    "Sel'kov's glycolysis": {
        "equations": "dx = (0.08 y + x^2 y - x) dt + 0.03 dW1; dy = (0.6 - 0.08 y - x^2 y) dt + 0.03 dW2"
    },
    "A laser that switches on": {
        "equations": "dx = (3 - x^2 - y^2) x dt + 0.2 dW1; dy = (3 - x^2 - y^2) y dt + 0.2 dW2;"
        "x(0) = 0; y(0) = 0; 0 < t < 3"
    },
    "A driven Josephson junction": {
        "equations": "dx = v dt; dv = (0.5 - sin(x) - 0.4 v) dt + 0.5 dW",
        "domain": {"x": ANGLE},
    },
    "An epidemic (SIR)": {
        "equations": "dS = -0.4 S I dt - 0.05 S I dW; dI = (0.4 S I - 0.1 I) dt + 0.05 S I dW;"
        "S(0) = 0.99; I(0) = 0.01; 0 < t < 60"
    },
    "Stochastic volatility (SABR)": {
        "equations": "dF = a F dW1; da = 0.5 a dW2; dW1 dW2 = -0.4 dt; F(0) = 1; a(0) = 0.2; 0 < t < 2"
    },
    "Goodwin's oscillator": {
        "equations": "dx = (1/(1 + z^10) - 0.4 x) dt + 0.03 dW; dy = (x - 0.4 y) dt; dz = (y - 0.4 z) dt"
    },
    "Thomas's attractor, released": {
        "equations": "dx = (sin(roll(x, 1)) - 0.2 x) dt + 0.1 dW; 0 < t < 20",
        "dimension": 3,
        "initial": {"mean": [1, 0, -1]},
    },
    "A star in Hénon and Heiles's well, with friction": {
        "equations": "dx = u dt; dy = v dt; du = (-x - 2 x y - x^3 - 0.3 u) dt + 0.25 dW1;"
        "dv = (-y - x^2 + y^2 - y^3 - 0.3 v) dt + 0.25 dW2"
    },
    "An active particle in a trap": {
        "equations": "dx = (2 cos(a) - x) dt + 0.3 dW1; dy = (2 sin(a) - y) dt + 0.3 dW2; da = 0.7 dW3",
        "domain": {"a": ANGLE},
    },
    "A ring of ten rate neurons": {
        "equations": "dx = (1.4 tanh(roll(x, 1)) - 0.6 tanh(roll(x, -1)) - x) dt + 0.5 dW",
        "dimension": 10,
    },
    "A front in Fisher's equation": {
        "equations": "dx = (x (1 - x) + roll(x, 1) + roll(x, -1) - 2 x) dt + 0.2 x dW; 0 < t < 5",
        "dimension": 12,
        "initial": {"mean": [0.5] + [0.01] * 11},
    },
}


def main():
    header("Model", "Variables", "Solve (s)", "Check (s)", "KS", "Verdict")
    for name, fields in MODELS.items():
        problem = fp.Problem(**fields)
        try:
            solution, solving = timed(fp.solve, problem, progress=False)
        except fp.ProblemError as error:
            row(name, problem.equation.dimension, "", "", "", f"refused: {error.cause}")
            continue
        check, checking = timed(solution.check)
        row(name, problem.equation.dimension, solving, checking, f"{check.distance:.3f}", check.verdict)

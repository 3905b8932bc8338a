"""Textbook models: how many end accurate, and how soon. docs/accuracy.md says which the solver was tuned on."""

import fpexplorer as fp
from benchmarks.report import header, row, timed

ANGLE = {"low": "-pi", "high": "pi", "boundary": "periodic"}

POSITIVE = {"low": 0}

MODELS = {
    "A cell's growth (Richards)": {"equations": "dx = 0.8 x (1 - (x/10)^0.5) dt + 0.2 x dW; x(0) = 0.5; 0 < t < 15"},
    "Pearson's diffusion": {"equations": "dx = 1.5 (0.3 - x) dt + sqrt(0.4 (1 + x^2)) dW"},
    "A price of constant elasticity": {"equations": "dS = 0.04 S dt + 0.8 S^0.75 dW; S(0) = 50; 0 < t < 2"},
    "A bead in a closing trap": {"equations": "dx = -(0.2 + t) x^3 dt + dW; x(0) = 1.5; 0 < t < 4"},
    "Schnakenberg's reaction": {
        "equations": "dx = (0.1 - x + x^2 y) dt + 0.05 x dW1; dy = (0.9 - x^2 y) dt + 0.05 y dW2",
        "domain": {"x": POSITIVE, "y": POSITIVE},
    },
    "Rayleigh's oscillator, released": {
        "equations": "dx = v dt; dv = (v - v^3 - x) dt + 0.25 dW; x(0) = 0.2; v(0) = 0; 0 < t < 15"
    },
    "Two competitors (Gause)": {
        "equations": "dx = x (1 - x - 1.3 y) dt + 0.15 x dW1; dy = y (1 - y - 1.2 x) dt + 0.15 y dW2;"
        "x(0) = 0.1; y(0) = 0.1; 0 < t < 12"
    },
    "Maier and Stein's wells": {"equations": "dx = (x - x^3 - 4 x y^2) dt + 0.4 dW1; dy = -(1 + x^2) y dt + 0.4 dW2"},
    "Rikitake's dynamo": {
        "equations": "dx = (z y - 2 x) dt + 0.3 dW1; dy = ((z - 5) x - 2 y) dt + 0.3 dW2; dz = (1 - x y) dt + 0.3 dW3"
    },
    "A virus in its host": {
        "equations": "dT = (1 - 0.1 T - 0.05 T V) dt + 0.05 T dW1; dI = (0.05 T V - 0.5 I) dt + 0.05 I dW2;"
        "dV = (10 I - 3 V) dt; T(0) = 10; I(0) = 0.1; V(0) = 0.3; 0 < t < 25"
    },
    "A rotor with a spring": {
        "equations": "dx = u dt; du = (cos(a) - x - 0.5 u) dt + 0.2 dW1; da = (1 + 0.3 x sin(a)) dt + 0.5 dW2",
        "domain": {"a": ANGLE},
    },
    "An elastic pendulum, released": {
        "equations": "dx = u dt; dy = v dt; du = (-x + 1.5 x y - 0.1 u) dt + 0.05 dW1;"
        "dv = (-4 y + 0.75 x^2 - 0.1 v) dt + 0.05 dW2; x(0) = 0.1; y(0) = 0.5; u(0) = 0; v(0) = 0; 0 < t < 15"
    },
    "A sine-Gordon chain": {
        "equations": "dx = (roll(x, 1) + roll(x, -1) - 2.2 x - sin(x)) dt + 1.2 dW",
        "dimension": 20,
    },
    "Swift and Hohenberg's stripes": {
        "equations": "dx = (0.3 x - x^3 - (roll(x, 2) + roll(x, -2) + 2 x)/2) dt + 0.3 dW; 0 < t < 5",
        "dimension": 16,
        "initial": {"mean": 0},
    },
    "Islands that trade migrants": {
        "equations": "dx = (x (1 - x) + 0.3 (mean(x) - x)) dt + 0.4 x dW",
        "dimension": 10,
        "domain": {"x": POSITIVE},
    },
}


def main(models=MODELS):
    header("Model", "Variables", "Solve (s)", "Check (s)", "KS", "Verdict")
    for name, fields in models.items():
        problem = fp.Problem(**fields)
        try:
            solution, solving = timed(fp.solve, problem, progress=False)
        except fp.ProblemError as error:
            row(name, problem.equation.dimension, "", "", "", f"refused: {error.cause}")
            continue
        check, checking = timed(solution.check)
        row(name, problem.equation.dimension, solving, checking, f"{check.distance:.3f}", check.verdict)

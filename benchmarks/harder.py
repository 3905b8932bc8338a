"""Textbook models that were picked because they failed at first. Some still do, as docs/limits.md explains."""

from benchmarks import textbook
from benchmarks.textbook import ANGLE, POSITIVE

MODELS = {
    "Feller's branching": {"equations": "dx = 0.3 x dt + sqrt(x) dW; x(0) = 1; 0 < t < 5"},
    "An Allee threshold": {"equations": "dx = x (x/0.3 - 1) (1 - x) dt + 0.15 x dW; x(0) = 0.32; 0 < t < 30"},
    "A Brownian bridge": {"equations": "dx = (1 - x)/(1 - t) dt + dW; x(0) = 0; 0 < t < 1"},
    "Heston's price, far from Feller's condition": {
        "equations": "dS = 0.03 S dt + sqrt(v) S dW1; dv = 1.5 (0.04 - v) dt + 0.6 sqrt(v) (0.714 dW2 - 0.7 dW1);"
        "S(0) = 100; v(0) = 0.04; 0 < t < 2"
    },
    "The SABR price": {
        "equations": "dF = a F^0.7 dW1; da = 0.6 a (0.9165 dW2 - 0.4 dW1); F(0) = 1; a(0) = 0.3; 0 < t < 3"
    },
    "A toggle switch": {
        "equations": "dx = (5/(1 + y^2) - x) dt + 0.35 sqrt(x) dW1; dy = (4.5/(1 + x^2) - y) dt + 0.35 sqrt(y) dW2",
        "domain": {"x": POSITIVE, "y": POSITIVE},
    },
    "A neuron that adapts": {
        "equations": "dV = (1.5 - V - a) dt + 0.3 dW; da = (0.3 V - a)/5 dt",
        "domain": {"V": {"high": 1, "boundary": "absorbing", "reset": 0}},
    },
    "A swimmer in a channel": {
        "equations": "dy = sin(a) dt + 0.2 dW1; da = 0.7 dW2",
        "domain": {"y": {"low": -1, "high": 1}, "a": ANGLE},
    },
    "The Oregonator's stiff cycle": {
        "equations": "0.04 dx = (x (1 - x) - z (x - 0.01)/(x + 0.01)) dt + 0.02 x dW1; dz = (x - z) dt + 0.02 z dW2",
        "domain": {"x": POSITIVE, "z": POSITIVE},
    },
    "Bloch's vector in a noisy field": {
        "equations": "dx = (y - x/2) dt + 0.7 y dW; dy = (2 z - x - y/2) dt - 0.7 x dW; dz = (-2 y - z - 1) dt;"
        "x(0) = 0; y(0) = 0; z(0) = -1; 0 < t < 5"
    },
    "Bouchaud and Mézard's wealth": {
        "equations": "dx = 0.5 (mean(x) - x) dt + 0.5 x dW; 0 < t < 5",
        "dimension": 12,
        "initial": {"mean": 1},
    },
    "Kubo's oscillator, with a noisy frequency": {
        "equations": "dx = (w y - 0.1 x) dt; dy = (-w x - 0.1 y) dt; dw = (3 - w) dt + 0.5 dW;"
        "x(0) = 1; y(0) = 0; w(0) = 3; 0 < t < 10"
    },
    "Dyson's repelling particles": {
        "equations": "dx = (1/(x - y) + 1/(x - z) - x) dt + dW1; dy = (1/(y - x) + 1/(y - z) - y) dt + dW2;"
        "dz = (1/(z - x) + 1/(z - y) - z) dt + dW3; x(0) = -1; y(0) = 0; z(0) = 1; 0 < t < 2"
    },
    "Lorenz 96, released": {
        "equations": "dx = ((roll(x, -1) - roll(x, 2)) roll(x, 1) - x + 8) dt + dW; 0 < t < 3",
        "dimension": 10,
        "initial": {"mean": 8},
    },
}


def main():
    textbook.main(MODELS)

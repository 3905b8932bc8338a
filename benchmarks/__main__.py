"""python -m benchmarks [SECTION ...] prints the measurements that docs/accuracy.md names. Run it on an idle machine."""

import sys
from importlib import import_module

import torch

SECTIONS = [
    "methods",
    "textbook",
    "harder",
    "convergence",
    "scaling",
    "devices",
    "accuracy",
    "families",
    "paper",
    "verdicts",
    "decision",
    "dashboard",
    "classroom",
]

if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(SECTIONS)}.")
torch.set_num_threads(1)
torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # its first use imports a second's worth of torch
for section in sys.argv[1:] or SECTIONS:
    print(f"\n## {section}")
    import_module(f"benchmarks.{section}").main()

"""Answers that do not depend on the training, and the verdict that compares a sampler with them."""

from fpexplorer.reference.choice import find_reference
from fpexplorer.reference.reference import FRACTIONS, Reference
from fpexplorer.reference.verdict import ACCURATE, Check, judge

__all__ = ["ACCURATE", "FRACTIONS", "Check", "Reference", "find_reference", "judge"]

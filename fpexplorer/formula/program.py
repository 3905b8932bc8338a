"""From trees to torch operations."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from fpexplorer.formula.tree import REDUCTIONS, Node, ordered


def _indicator(test: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """A test as a function that is 1 where it holds and 0 elsewhere."""
    return lambda *operands: test(*operands).to(operands[0].dtype)


def _matrix_times(matrix: Tensor, u: Tensor) -> Tensor:
    u = torch.atleast_2d(u)
    return matrix @ u.expand(*u.shape[:-2], len(matrix), u.shape[-1])


def _roll(shift: int) -> Callable[[Tensor], Tensor]:
    return lambda u: u.roll(shift, -2) if u.ndim >= 2 else u


_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "^": torch.pow,
    "min": torch.minimum,
    "max": torch.maximum,
    "heaviside": lambda u: (u.sign() + 1) / 2,
    "cot": lambda u: u.tan().reciprocal(),
    "sec": lambda u: u.cos().reciprocal(),
    "sech": lambda u: u.cosh().reciprocal(),
    "mod": torch.remainder,
    "<": _indicator(torch.lt),
    "<=": _indicator(torch.le),
    ">": _indicator(torch.gt),
    ">=": _indicator(torch.ge),
    "and": _indicator(torch.logical_and),
    "or": _indicator(torch.logical_or),
    "not": _indicator(torch.logical_not),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "@": _matrix_times,
    "transpose": lambda matrix: matrix.T,
}


def _power(exponent: float) -> Callable[[Tensor], Tensor]:
    """torch's general power is many times slower than multiplying."""
    if exponent in (4, 6, 8):
        return lambda u: u.square().pow(exponent / 2)
    return lambda u: u.pow(exponent)


def _reduction(op: str, dimension: int) -> Callable[[Tensor], Tensor]:
    def reduce(u: Tensor) -> Tensor:
        mean = u.mean(-2, keepdim=True) if u.ndim >= 2 else u
        return mean if op == "mean" else mean * dimension

    return reduce


class Program:
    """Formulas flattened into one list of steps. Constant parts are folded, and repeated parts are computed once.

    A value has shape (..., 1, count), or (..., dimension, count) if it is a vector, or broadcasts to that.
    """

    def __init__(self, roots: Sequence[Node], constants: Mapping[str, Tensor], dimension: int = 1) -> None:
        self.inputs: dict[str, int] = {}  # the slot of each name that is no constant
        self._slots: list[Tensor | None] = []  # one for each distinct part: its value, if it is constant
        self._steps: list[tuple[int, Callable[..., Tensor], list[int]]] = []  # result, operation and operands
        self._placed: dict[tuple[torch.device, torch.dtype], list[Tensor | None]] = {}
        slot_of: dict[Node, int] = {}
        seen: dict[tuple[object, ...], int] = {}
        for node in ordered(roots):
            operands = [slot_of[operand] for operand in node.operands]
            if node.op == "defined":
                slot_of[node] = operands[0]
                continue
            key = (node.op, node.value, node.name, *operands)
            if key not in seen:
                seen[key] = len(self._slots)
                self._slots.append(self._compile(node, operands, constants, dimension))
            slot_of[node] = seen[key]
        self._outputs = [slot_of[root] for root in roots]
        last_use = {operand: slot for slot, _, operands in self._steps for operand in operands}
        for slot in self._outputs:
            last_use.pop(slot, None)
        self._spent = [[used for used in operands if last_use.get(used) == slot] for slot, _, operands in self._steps]

    def _compile(
        self, node: Node, operands: list[int], constants: Mapping[str, Tensor], dimension: int
    ) -> Tensor | None:
        """The node's value if it is constant. Otherwise None, after noting how to get it."""
        slot = len(self._slots)
        if node.op == "number" or node.name == "pi":
            return torch.tensor(math.pi if node.name else node.value, dtype=torch.float64)
        if node.op == "name":
            if node.name not in constants:
                self.inputs[node.name] = slot
            return constants.get(node.name)
        known: list = [self._slots[operand] for operand in operands]
        if node.op in REDUCTIONS:
            operation = _reduction(node.op, dimension)
        elif node.op == "roll":
            operation = _roll(int(known.pop().item() % dimension))
            operands = operands[:1]
        else:
            operation = _OPERATIONS.get(node.op) or getattr(torch, node.op)
        if all(value is not None for value in known):
            return operation(*known)
        if node.op == "^" and known[1] is not None and known[1].ndim == 0:
            operation = _power(known[1].item())
            operands = operands[:1]
        self._steps.append((slot, operation, operands))
        return None

    def __call__(self, lookup: Callable[[str], Tensor], like: Tensor) -> list[Tensor]:
        """Each formula's value, with the dtype and device of `like`. `lookup` gives the inputs by name."""
        place = (like.device, like.dtype)
        if place not in self._placed:
            with torch.inference_mode(False):  # they are kept, and a later call may need gradients
                self._placed[place] = [
                    None if value is None else value.to(like.dtype).to(like.device) for value in self._slots
                ]
        slots: list = list(self._placed[place])
        for name, slot in self.inputs.items():
            slots[slot] = lookup(name)
        for (slot, operation, operands), spent in zip(self._steps, self._spent, strict=True):
            slots[slot] = operation(*[slots[operand] for operand in operands])
            for operand in spent:  # a long formula would otherwise hold every intermediate cloud
                slots[operand] = None
        return [slots[slot] for slot in self._outputs]

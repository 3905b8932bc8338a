"""Named numbers, with the ranges of their sliders."""

from collections.abc import Collection
from typing import NamedTuple

from fpexplorer import limits
from fpexplorer.errors import ProblemError
from fpexplorer.problem import entries


class Range(NamedTuple):
    low: float
    high: float


def _default_range(value: float) -> Range:
    """From half to twice the value, so that a rate or a noise never crosses zero."""
    return Range(*sorted((value / 2, value * 2))) if value else Range(-1, 1)


def _slider(entry: object, where: str) -> tuple[float, Range]:
    keys = entries.table(entry, where, ("value", "min", "max")) if isinstance(entry, dict) else {"value": entry}
    if "value" not in keys:
        raise ProblemError(where, "the value is missing", "Write { value = 1, min = 0, max = 2 }.")
    given = {key: entries.Scope().number(item, where) for key, item in keys.items()}
    value, default = given["value"], _default_range(given["value"])
    low, high = given.get("min", default.low), given.get("max", default.high)
    if not low <= value <= high or low == high:
        cause = f"the value {value:g} is not inside a range from min {low:g} to max {high:g}"
        raise ProblemError(where, cause, "Make min < max, with the value between them.")
    return value, Range(low, high)


def read_parameters(
    table: object, taken: Collection[str], dimension: int | None
) -> tuple[dict[str, float | list[float]], dict[str, Range]]:
    """Every parameter's value, and the ranges of those that are single numbers."""
    values: dict[str, float | list[float]] = {}
    ranges: dict[str, Range] = {}
    written = entries.mapping(table, "parameters")
    limits.at_most("parameters", "parameters", len(written), limits.PARAMETERS)
    for key, entry in written.items():
        name = entries.name(key, "parameters")
        where = f"parameters.{name}"
        if name in taken or name in values:
            raise ProblemError(where, "this name is already in use", "Rename the parameter.")
        if not isinstance(entry, list):
            values[name], ranges[name] = _slider(entry, where)
        elif len(entry) == dimension:
            values[name] = [entries.Scope().number(item, where) for item in entry]
        else:
            hint = "Give a single number, or use dimension and give one number per coordinate."
            raise ProblemError(where, f"a list of {len(entry)} numbers does not fit this problem", hint)
    return values, ranges

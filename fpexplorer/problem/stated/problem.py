"""The problem as a person states it."""

from __future__ import annotations

import html
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import param
from torch import Tensor

from fpexplorer import formula
from fpexplorer.errors import ProblemError, shown, suggestion
from fpexplorer.problem.evaluation.equation import Equation
from fpexplorer.problem.reading import entries, files
from fpexplorer.problem.reading.fields import read_model, read_variables
from fpexplorer.problem.reading.spreadsheet import read_samples
from fpexplorer.problem.stated.initial import KEYS as START_KEYS
from fpexplorer.problem.stated.initial import sample_array
from fpexplorer.problem.stated.model import Model
from fpexplorer.problem.stated.typeset import typeset

_PRESETS = resources.files("fpexplorer.problem") / "presets"
_TABLES = ("parameters", "definitions", "domain", "paper")
_DEFAULTS: dict[str, object] = {"name": "", "description": "", "calculus": "ito"} | {key: {} for key in _TABLES}

Entry = float | str  # a number or a formula
CoefficientEntry = Entry | Sequence[Any] | Callable[..., Tensor]


def _field(label: str, doc: str, default: object = None) -> Any:
    """Param would refuse a wrong type with its own kind of error, so `read_model` does all the checking."""
    return param.Parameter(default=default, label=label, doc=doc, instantiate=True)


def preset_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml"))


class _Built(NamedTuple):
    """What a problem's fields stand for, with a copy of the fields as they were then."""

    stated: dict[str, Any]
    fields: dict[str, Any]
    model: Model
    equation: Equation


class Problem(param.Parameterized):
    """dX = b(t, X) dt + B(t, X) dW. With `t_end` it asks for an evolution, and without for the steady state.

    Give `equations`, or else `variables` (or `dimension`), `drift` (or `potential`) and `noise`. An entry is a number
    or a formula. Fields may be assigned or edited in place. An assignment that would make a mistake is undone.

    Args:
        equations: Text or LaTeX, such as "dx = -k x dt + dW". It may be the Fokker-Planck equation itself.
            Further lines give parameters, definitions, the laws of jumps, the start, the span and the bounds.
        name, description: A title, and what to look for.
        variables: The names of the coordinates.
        dimension: Makes x a vector of this length, so that one formula serves every coordinate.
        drift, potential: b, and a V that adds −∇V to it. Formulas, or functions f(x) or f(t, x) of a tensor.
        noise, diffusion_tensor: B, or a = B Bᵀ: one entry, a diagonal, the rows of a matrix, or a function.
        calculus: "ito", "stratonovich" or "kinetic".
        t_end: The end of an evolution, which then needs `initial`.
        parameters: Named numbers, each a value or {value, min, max}.
        definitions: Named formulas.
        initial: {mean}, {mean, std}, {low, high}, {density}, an array of samples, or the path of a file of them.
        domain: For each bounded variable, {low, high, boundary, reset}.
        stop: A condition that absorbs a path.
        paper: Settings for method="paper".
        **spellings: The same keys in another case, as a file may have them.

    Raises:
        ProblemError: With the field, the cause, and what to try.

    >>> import fpexplorer as fp
    >>> problem = fp.Problem("dx = -theta x dt + sigma dW; sigma = 0.5", parameters={"theta": 2})
    >>> problem.parameters["theta"] = 4
    >>> problem.values
    {'sigma': 0.5, 'theta': 4.0}
    """

    name = param.String(default="", label="Title", doc="A title.")
    description = _field("Description", "A few sentences on what to look for.", "")
    equations = _field("Equations", "Lines such as dx = -k x dt + dW, typed or in LaTeX, and lines name = value.")
    variables = _field("Variables", "The names of the coordinates.")
    dimension = _field("Dimension", "Makes x a vector of this length, so that one formula serves every coordinate.")
    drift = _field("Drift", "b: one entry per variable.")
    potential = _field("Potential", "V: adds −∇V to the drift.")
    noise = _field("Noise", "B: one entry (times the identity), a list (the diagonal), or the rows of a matrix.")
    diffusion_tensor = _field("Diffusion tensor", "Instead of noise: a = B Bᵀ itself, in the same shapes.")
    calculus = _field("Calculus", "How a noise that depends on the state is read: ito, stratonovich or kinetic.", "ito")
    t_end = _field("End time", "Makes the problem an evolution from time 0. Without it, the steady state is found.")
    stop = _field("Stop when", "A condition, such as x^2 + y^2 > 1. A path is absorbed when it first holds.")
    parameters = _field("Parameters", "Named numbers. Each gets a slider, whose range min and max may set.", {})
    definitions = _field("Definitions", "Named formulas of the variables, the time, the parameters and each other.", {})
    initial = _field("Start", "A point (mean), a Gaussian (mean, std), a box (low, high), a density, or samples.")
    domain = _field("Bounds", "A variable's low and high bound: reflecting, periodic or absorbing.", {})
    paper = _field("The paper's settings", "The network, the waves and the schedules of the paper's method.", {})

    def __init__(
        self,
        /,
        equations: str | Sequence[str] | None = None,
        *,
        name: str = "",
        description: str = "",
        variables: str | Sequence[str] | None = None,
        dimension: int | None = None,
        drift: CoefficientEntry | None = None,
        potential: CoefficientEntry | None = None,
        noise: CoefficientEntry | None = None,
        diffusion_tensor: CoefficientEntry | None = None,
        calculus: str = "ito",
        t_end: Entry | None = None,
        stop: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        definitions: Mapping[str, Entry] | None = None,
        initial: Any = None,
        domain: Mapping[str, Mapping[str, Any]] | None = None,
        paper: Mapping[str, Any] | None = None,
        **spellings: Any,
    ) -> None:
        arguments = locals()
        given = {key: arguments[key] for key in KEYS if not _is_default(key, arguments[key])}
        super().__init__(**{"name": ""} | _normalised(entries.table(given | spellings, "", KEYS)))
        self._built = self._build()
        self.param.watch(self._changed, KEYS, onlychanged=False)

    def _stated(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in KEYS}

    def _build(self) -> _Built:
        stated = self._stated()
        fields = _normalised(stated)
        model = read_model(fields)
        for caution in model.cautions:
            warnings.warn(caution, stacklevel=3)
        return _Built(_copied(stated), fields, model, Equation(model))

    def _current(self) -> _Built:
        """What the fields stand for now. An edit inside a table or a list fires no event, so each use looks for one."""
        if not _same(self._stated(), self._built.stated):
            self._built = self._build()
        return self._built

    def _changed(self, *events: param.parameterized.Event) -> None:
        try:
            self._built = self._build()
        except ProblemError:
            with param.discard_events(self):
                self.param.update({event.name: event.old for event in events})
            raise

    @property
    def fields(self) -> dict[str, Any]:
        """The fields that were given, in plain lists and dicts."""
        return self._current().fields

    @property
    def model(self) -> Model:
        """The fields, checked and parsed."""
        return self._current().model

    @property
    def equation(self) -> Equation:
        """The drift and the noise as functions of tensors."""
        return self._current().equation

    def __reduce__(self) -> tuple[Callable[..., Problem], tuple[Any, ...]]:
        return _from_fields, (self.fields,)

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Problem:
        """Read a TOML file. A file of initial samples is looked for beside it."""
        return files.read(files.file_bytes(path, "file"), _from_fields, Path(path).parent)

    @classmethod
    def from_toml(cls, text: str | bytes) -> Problem:
        """Read TOML text. It may come from anyone: it cannot name a file."""
        return files.read(text, _from_fields, None)

    @classmethod
    def preset(cls, name: str) -> Problem:
        """One of the problems that ship with the package."""
        if name not in preset_names():
            raise ProblemError("preset", f"there is no preset {shown(name)}", suggestion(name, preset_names()))
        return cls.from_toml((_PRESETS / f"{name}.toml").read_bytes())

    def to_toml(self) -> str:
        """The problem as a file that needs no other."""
        return files.write(self.fields)

    @property
    def values(self) -> dict[str, Any]:
        """The parameters' values."""
        return dict(self.model.scope.values)

    def replace(self, **fields: Any) -> Problem:
        """A copy with other fields. None removes a field."""
        return Problem(**self._stated() | fields)

    def at(self, /, **values: Any) -> Problem:
        """A copy with other parameter values. A slider's range stays, or grows to hold the value."""
        model = self.model
        table = {formula.canonical(name): entry for name, entry in self.fields.get("parameters", {}).items()}
        in_text = model.notation.parameters if model.notation else {}
        rewritten = {}
        for written, value in values.items():
            name = formula.canonical(written)
            if name in model.scope.definitions:
                raise ProblemError("parameters", f"{name} is a definition", "Change the parameters that it is made of.")
            if name not in model.scope.values:
                raise ProblemError("parameters", f"{shown(name)} is not a parameter", suggestion(name, self.values))
            table[name] = value
            if name in model.ranges:
                value = entries.Scope().number(value, f"parameters.{name}")
                table[name] = {"value": value, **model.ranges[name].holding(value).as_table()}
                if name in in_text:  # the value goes on standing in the text alone
                    rewritten[name] = table[name].pop("value")
        equations = model.notation.with_values(rewritten) if model.notation and rewritten else self.equations
        return self.replace(parameters=table, equations=equations)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{key}={shown(value)}' for key, value in self.fields.items())})"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.values.items() if isinstance(value, float))
        words = f"<b>{html.escape(self.name)}</b> {html.escape(self.description)}<br>{html.escape(values)}"
        equation = html.escape(typeset(self.model))
        return f"<div class='tex2jax_ignore mathjax_ignore'>{words}</div><div>$${equation}$$</div>"


KEYS = list(Problem.param)


def _from_fields(fields: Mapping[str, Any]) -> Problem:
    return Problem(**fields)


def _is_default(key: str, value: object) -> bool:
    return value is None or (isinstance(value, str | dict) and value == _DEFAULTS.get(key))


def _copied(value: Any) -> Any:
    """A copy of the tables, lists and arrays in a value. Functions stay themselves."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_copied(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _same(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except (ValueError, RuntimeError):  # there is an array inside, which has no single truth
        if isinstance(first, Mapping) and isinstance(second, Mapping):
            return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
        if isinstance(first, list | tuple) and isinstance(second, list | tuple):
            return len(first) == len(second) and all(map(_same, first, second))
        return np.shape(first) == np.shape(second) and bool((first == second).all())


def _normalised(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the fields that were given, in plain lists and dicts, with initial samples loaded."""
    found = {key: entries.plain(value, key) for key, value in fields.items() if key != "initial"}
    found = {key: value for key, value in found.items() if not _is_default(key, value)}
    if not isinstance(found.get("name", ""), str):  # Param checks this field itself, before `read_model` could
        raise ProblemError("name", f"{shown(found['name'])} is not text", "Put it in quotes.")
    if (start := fields.get("initial")) is None:
        return found
    keys = entries.table(start, "initial", START_KEYS) if isinstance(start, Mapping) else {"samples": start}
    samples = keys.pop("samples", None)
    found["initial"] = entries.plain(keys, "initial")
    if samples is not None:
        variables = read_variables(found)
        if isinstance(samples, str | PathLike):
            samples = read_samples(files.file_bytes(samples, "initial"), variables)
        samples = samples.detach().cpu().numpy() if isinstance(samples, Tensor) else samples
        found["initial"]["samples"] = sample_array(samples, len(variables))
    return found


def as_problem(source: object) -> Problem:
    """A private copy of a Problem, so that later changes to the original cannot reach a run."""
    if not isinstance(source, Problem):
        hint = "Pass fp.Problem(...), fp.Problem.from_file(path) or fp.Problem.preset(name)."
        raise ProblemError("problem", f"{shown(source)} is not a Problem", hint)
    return source.replace()

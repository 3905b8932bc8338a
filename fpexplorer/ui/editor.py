"""Every key of the problem format, as a field. A mistake is marked at its field while the last good run goes on."""

from typing import Any

import panel_material_ui as mui

from fpexplorer.errors import ProblemError
from fpexplorer.problem import Problem
from fpexplorer.ui import form
from fpexplorer.ui.controls import FIELD, Act, Part, column
from fpexplorer.ui.session import Session

# The label, the help, and either the choices or whether the text has several lines.
FIELDS: dict[str, tuple[str, str, Any]] = {
    "variables": ("Variables", "Names, or a number for a vector x of that length.", False),
    "drift": ("Drift", "One line per variable. A new name becomes a slider.", True),
    "potential": ("Potential", "Adds its downhill slope to the drift.", False),
    "noise": ("Noise", "One entry, a line per variable, or rows with ; between entries.", True),
    "noise_field": (
        "The noise entry gives",
        "",
        {"the noise B": "noise", "the diffusion tensor B Bᵀ": "diffusion_tensor"},
    ),
    "calculus": ("Calculus", "", {"Itô": "ito", "Stratonovich": "stratonovich"}),
    "t_end": ("End time", "Leave it empty for the steady state.", False),
    "initial": ("Start", "", list(form.STARTS)),
    "first": ("Mean", "One number, or one per variable with ; between.", False),
    "second": ("Standard deviation", "", False),
    "domain": ("Walls and periods", "Such as: x from 0, or: phi from 0 to 2*pi periodic", True),
    "parameters": ("Parameters", "Such as: a = 1 from 0 to 2", True),
    "name": ("Title", "", False),
    "description": ("Description", "", True),
    "paper": ("Settings of the paper's method", "Such as: waves = 100", True),
}


def _widget(label: str, help_text: str, kind: Any) -> Any:
    options = {"label": label, "helper_text": help_text, **FIELD}
    if not isinstance(kind, bool):
        return mui.Select(options=kind, **options)
    if kind:
        return mui.TextAreaInput(auto_grow=True, rows=1, max_rows=8, max_length=200_000, **options)
    return mui.TextInput(max_length=200_000, **options)


class Editor(Part):
    def __init__(self, session: Session, act: Act) -> None:
        super().__init__(session, act)
        self._widgets = {key: self.bind(_widget(*spec), lambda _: self._apply()) for key, spec in FIELDS.items()}
        self._shown: Problem | None = None
        self._texts: dict[str, str] = {}
        self._pending: dict[str, str] = {}
        widgets = list(self._widgets.values())
        apply = self.button("Apply", self._apply, variant="contained", margin=(0, 6, 10, 6))
        self.layout = column(*widgets[:4], apply, *widgets[4:], margin=(6, 0))

    def _mark(self, error: ProblemError | None) -> None:
        wrong = error and (form.field_of(error) if form.field_of(error) in FIELDS else "drift")
        for key, widget in self._widgets.items():
            widget.param.update(error_state=key == wrong, helper_text=str(error) if key == wrong else FIELDS[key][1])

    def _apply(self) -> None:
        typed = {key: widget.value or "" for key, widget in self._widgets.items()}
        try:
            problem = form.from_form(typed, self.session.problem)
        except ProblemError as error:
            return self._mark(error)
        self._mark(None)
        if form.to_form(problem) != form.to_form(self.session.problem):
            self.session.load(problem)
            self._shown, self._texts = problem, form.to_form(problem)
            self._pending = {"parameters": self._texts["parameters"]}
        return None

    def follow(self) -> None:
        """Only the fields that changed elsewhere are rewritten, so that a slider does not wipe out what was typed."""
        if self._shown is not self.session.problem:
            self._shown, old, self._texts = self.session.problem, self._texts, form.to_form(self.session.problem)
            self._pending = {key: text for key, text in self._texts.items() if old.get(key) != text}
            if set(self._pending) - {"parameters"}:
                self._pending = self._texts
                self._mark(None)
        for key, text in self._pending.items():
            self._widgets[key].value = text
        self._pending, keys = {}, form.STARTS[self._widgets["initial"].value]
        labels = ("Mean", "Standard deviation (0 for a point)") if "mean" in keys else ("Low", "High")
        for key, label in zip(("first", "second"), labels, strict=True):
            self._widgets[key].param.update(visible=len(keys) == 2, label=label)

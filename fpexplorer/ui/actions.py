"""What each control does. A value comes from the browser, so it is a stranger's input."""

import base64
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fpexplorer.errors import ProblemError
from fpexplorer.problem import Problem
from fpexplorer.problem.reading import entries
from fpexplorer.reference import FRACTIONS
from fpexplorer.ui import gallery, regions, share, tabs, wording
from fpexplorer.ui.state import editing, form, painting, starting
from fpexplorer.ui.state.lessons import LESSONS

if TYPE_CHECKING:
    from fpexplorer.ui.screen import Screen

Action = Callable[["Screen", str, str], object]  # from the screen, the control's key and its value

SLIDER_DIGITS = 10  # which drops the rounding error of the browser's steps


def _number(text: str, where: str = "value") -> float:
    return entries.Scope().number(text, where)


def _preset(screen: "Screen", key: str, value: str) -> None:
    if (name := key or value) in gallery.presets():
        screen.session.open(gallery.presets()[name])
        _show_plots(screen)


def _show_plots(screen: "Screen") -> None:
    """Leave a tab on which a new problem might show nothing."""
    if screen.selection.tab in ("Gallery", "Share", "Time", "Sliders"):
        screen.selection.tab = "Live"


def _new(screen: "Screen", key: str, value: str) -> None:
    screen.session.edit(Problem(editing.BLANK), inherits=False)
    _show_plots(screen)


def _undo(screen: "Screen", key: str, value: str) -> None:
    """First what was typed and not accepted, and then the changes before that."""
    if screen.selection.typed:
        screen.selection.typed = {}
        screen.selection.mistake = None
        screen.selection.end_draft()
    else:
        screen.session.undo()


def _apply(screen: "Screen", texts: dict[str, str]) -> None:
    """A mistake is marked at its field, while the last good run goes on."""
    selection = screen.selection
    session = screen.session
    selection.typed |= texts
    selection.end_draft()
    try:
        problem, remark = starting.completed(session.problem, selection.typed)
    except ProblemError as error:
        selection.mistake = error
        return
    if set(selection.typed) <= {"initial", "t_end"}:
        session.retime(problem, remark)
    else:
        session.edit(problem, remark or (wording.inheritance(session.problem, problem) if editing.BOX in texts else ""))


def _field(screen: "Screen", key: str, value: str) -> None:
    if key == editing.BOX or key in form.FIELDS:
        _apply(screen, {key: value})


def _draft(screen: "Screen", key: str, value: str) -> None:
    """The box is being typed in. It is only typeset, and nothing is solved."""
    try:
        screen.selection.draft = starting.drafted(screen.session.problem, {editing.BOX: value})
        screen.selection.unreadable = False
    except ProblemError:
        screen.selection.unreadable = True


def _mend(screen: "Screen", key: str, value: str) -> None:
    mistake = screen.selection.mistake
    if mistake and mistake.mended is not None:
        _apply(screen, {editing.field_of(mistake): mistake.mended})


def _drag(screen: "Screen", key: str, value: str) -> None:
    problem = screen.session.problem
    if key in problem.model.ranges:
        number = float(f"{_number(value, key):.{SLIDER_DIGITS}g}")
        if number != problem.values[key]:
            screen.session.move(problem.at(**{key: number}), key)


def _slide(screen: "Screen", key: str, value: str) -> None:
    """The end of a drag, or a typed value."""
    _drag(screen, key, value)
    screen.session.history.let_go()


def _range_end(side: int) -> Action:
    def change(screen: "Screen", key: str, value: str) -> None:
        problem = screen.session.problem
        if key in problem.model.ranges:
            ends: list[Any] = list(problem.model.ranges[key])
            ends[side] = value
            screen.session.move(editing.with_range(problem, key, *ends), key)
            screen.session.history.let_go()

    return change


def _setting(screen: "Screen", key: str, value: str) -> None:
    if key in regions.TYPED_SETTINGS:
        screen.session.configure(**{key: regions.typed_setting(key, value)})


def _lesson(screen: "Screen", key: str, value: str) -> None:
    if key in LESSONS:
        screen.session.teach(LESSONS[key])
        screen.selection.tab = LESSONS[key].tab


def _tab(screen: "Screen", key: str, value: str) -> None:
    if key in tabs.TABS:
        screen.selection.tab = key


def _time(screen: "Screen", key: str, value: str) -> None:
    if screen.session.problem.equation.t_end is not None:
        screen.selection.fraction = min(FRACTIONS, key=lambda fraction: abs(fraction - _number(value)))


def _variable(screen: "Screen", key: str, value: str) -> None:
    variables = screen.session.problem.equation.variables
    if value in variables and len(variables) > 1:
        screen.selection.choose(int(key == "Up"), variables.index(value))


def _flow(screen: "Screen", key: str, value: str) -> None:
    """The value is a click or a stroke in the main picture."""
    stroke = painting.read_stroke(value)
    if scene := screen.scene():
        start = painting.start_text(stroke, scene)
        screen.session.flow(editing.edited(screen.session.problem, {"initial": start}))
        screen.selection.keeps_pair = True  # the start was set in these variables


def _settle(screen: "Screen", key: str, value: str) -> None:
    """From an evolution to its steady state. Passages need their start."""
    problem = screen.session.problem
    _apply(screen, {"t_end": ""} if problem.equation.absorbs else {"t_end": "", "initial": ""})


def _download(screen: "Screen", key: str, value: str) -> None:
    if key in share.DOWNLOADS:
        screen.offer(key, share.DOWNLOADS[key].content(screen.session, screen.selection.fraction))


def _upload(screen: "Screen", key: str, value: str) -> None:
    try:
        content = base64.b64decode(value)
    except ValueError:
        raise ProblemError("upload", "it was damaged on its way", "Choose the file again.") from None
    share.open_upload(screen.session, key, content)
    _show_plots(screen)


def _noted(name: str) -> Action:
    """Keeps the value as an attribute of the selection."""
    return lambda screen, key, value: setattr(screen.selection, name, value)


ACTIONS: dict[str, Action] = {
    "preset": _preset,
    "new": _new,
    "undo": _undo,
    "field": _field,
    "draft": _draft,
    "mend": _mend,
    "drop": lambda screen, *_: _apply(screen, dict.fromkeys(editing.SETTING, "")),
    "drag": _drag,
    "slide": _slide,
    "lowest": _range_end(0),
    "highest": _range_end(1),
    "learn": lambda screen, *_: screen.session.learn_family(),
    "lesson": _lesson,
    "method": lambda screen, key, value: screen.session.configure(method=value),
    "setting": _setting,
    "toggle": lambda screen, *_: screen.session.toggle(),
    "step": lambda screen, *_: screen.session.step(),
    "reset": lambda screen, *_: screen.session.reset(),
    "slow": lambda screen, *_: screen.session.slow_down(not screen.session.slow),
    "noise": lambda screen, *_: screen.session.configure(warm_start=not screen.session.settings.warm_start),
    "pin": lambda screen, *_: screen.session.toggle_pin(),
    "tab": _tab,
    "time": _time,
    "variable": _variable,
    "particles": lambda screen, *_: setattr(screen.selection, "particles", not screen.selection.particles),
    "flow": _flow,
    "evolve": lambda screen, *_: screen.session.flow(),
    "settle": _settle,
    "integrals": _noted("integrals"),
    "formula": _noted("formula"),
    "parameter": _noted("parameter"),
    "recorded sliders": _noted("recorded_sliders"),
    "recorded positions": _noted("recorded_positions"),
    "export": lambda screen, *_: screen.toggle_export(),
    "download": _download,
    "slide file": lambda screen, key, value: screen.offer_slide(key, vector=value == "SVG"),
    "upload": _upload,
    "visit": lambda screen, key, value: screen.address.visit(value),
}

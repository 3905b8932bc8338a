"""What the dashboard says about a run, in the page's words."""

import math
import re
from typing import NamedTuple

from fpexplorer.errors import ProblemError
from fpexplorer.plots.scene import Pin
from fpexplorer.problem import Equation, Problem
from fpexplorer.reference import ACCURATE, Check
from fpexplorer.results.advice import advice_for
from fpexplorer.settings import Settings
from fpexplorer.ui.state import editing
from fpexplorer.ui.state.session import Session

PHASES = {
    "pilot": "A few simulated paths show where the mass lies.",
    "warm start": "Warm start: a fit to simulated paths. The weak form has not acted yet.",
    "pure noise": "Pure noise: the network knows nothing of the answer yet.",
    "carrying on": "Carrying on from the sampler for the earlier values.",
    "training": "Plane waves test the samples against the weak form, and the network moves them to fit it better.",
    "training on": "It has not converged yet, so training goes on with fresh waves.",
}
WITH_PATHS = (
    "Plane waves test the samples. Where the weak form is not enough, the network is fitted to simulated paths."
)
SLOW_PHASES = (
    "The network pushes noise forward into samples.",
    "Each wave measures how far the samples are from satisfying the equation.",
    "The adversary adds up the waves that object, into one test function.",
    "The network's weights move so that it objects less.",
)
# Messages are written for Python. These are their names in the page.
_TRANSLATIONS = {
    r'(?:solve\()?method ?= ?"tuned"\)?': "the tuned method",
    r'method ?= ?"paper"': "the paper's method",
    r"(?:Use|Try) the default, warm_start ?= ?True": "Switch From noise off",
    r"Raise budget": "Raise the budget, under Training settings,",
    r"take the numbers of reference\(\)": "trust the reference, in orange",
    r" For the survivors' long-time law, use rate\(\)\.": "",
    r"warm_start ?= ?True": "From noise switched off",
    r"\bwarm_start\b": "From noise",
    r"\b(give|without|with|needs|Give|Without|With) t_end\b": r"\1 an end time",
    r"\b(longer|shorter) t_end\b": r"\1 end time",
    r"\bt_end\b": "the end time",
    r"\bunder initial\b": "under Start",
    r"\blearning_rate\b": "the learning rate",
    r"\[domain\]|\bunder domain\b": "Bounds",
    r"as in --sliders (\S+)\.": r"by typing \1 under Sliders.",
    r"\[paper\]": "the paper's settings",
    r"Give mean \(with std.*? or samples\.": "Write a line for each variable, such as x = 1.",
    r"Use (?:fp\.|a )sweep(?: for it)?\.": "Move the sliders one at a time instead.",
}
SETTING_WORDS = {"domain": "the bounds", "stop": "the stop condition", "initial": "the start", "t_end": "the end time"}
NO_ANSWER = "There is no answer to show."
STILL_HOLDS = "Kept from the last equation:"
LEFT = "Left behind with the last equation:"
LONG_SECONDS = 100  # a longer wait is given in minutes
STEPS_PER_CAPTION = 3  # of slow motion, which is about the time that it takes to read one
LABELLED_VALUES = 4  # more would not fit in a legend


def in_page_words(message: str) -> str:
    for pattern, words in _TRANSLATIONS.items():
        message = re.sub(pattern, words, message)
    return message


def mistake(error: ProblemError, placed: bool = True) -> str:
    """With `placed`, it begins with the label of the field."""
    head = re.split(r"[.\[]", error.field)[0]
    labels = {name: declared.label for owner in (Problem, Settings) for name, declared in owner.param.objects().items()}
    position = "" if error.position is None else f" (at {error.place})"
    line = "" if error.line is None else f"line {error.line}, "
    stop = "?" if error.cause.startswith("what is") else "."
    place = f"{line}{labels.get(head, error.field)}: " if placed else ""
    words = in_page_words(f"{place}{error.cause}{position}{stop} {error.hint}".strip())
    begins_with_word = placed or re.match(r"[a-z]{2,} ", words)  # and not with a name such as x
    return capitalised(words) if begins_with_word else words


def capitalised(words: str) -> str:
    """Unlike `str.capitalize`, it leaves a name such as kT as it is."""
    return words[:1].upper() + words[1:]


def pin_label(pin: Pin) -> str:
    """The method, any seed and the first sliders' values."""
    trained = pin.solution.trained
    words = [trained.settings["method"]]
    if seed := trained.settings.get("seed"):
        words.append(f"seed {seed}")
    problem = trained.problem
    words += [f"{name} = {problem.values[name]:.3g}" for name in list(problem.model.ranges)[:LABELLED_VALUES]]
    return ", ".join(words)


def question(equation: Equation) -> str:
    """One sentence on what is being solved."""
    if equation.absorbs:
        asked = "When is a noisy particle absorbed, and where are those that are left?"
    elif equation.t_end is None:
        asked = "Where is a noisy particle likely to be in the long run?"
    else:
        asked = "Where is a noisy particle likely to be at each time?"
    return f"{asked} A network learns that distribution, which solves a"


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f", about {seconds / 60:.0f} min left" if seconds > LONG_SECONDS else f", about {max(seconds, 1):.0f} s left"


def progress(session: Session) -> tuple[float, str]:
    """The fraction done, and a line about it."""
    trainer = session.trainer
    if session.family:
        return 1, "Every slider position is learned. Dragging takes no training step."
    if trainer is None or not (session.learning or trainer.problem is session.problem):
        return (1, "Opened from a file.") if session.solution else (0, "Waiting for the slider to rest.")
    snapshot = trainer.snapshot
    done = snapshot.step / max(snapshot.planned, 1) if snapshot else 0
    if trainer.state == "failed" or trainer.refusal:
        return done, "Stopped."
    if trainer.place_in_queue and not session.resting and not trainer.behind:
        return done, f"Waiting for a free core: number {trainer.place_in_queue} in the queue."
    if snapshot is None:
        return 0, f"{capitalised(trainer.activity or 'preparing')}, {trainer.seconds:.0f} s."
    if snapshot.final:
        return 1, f"Finished: {snapshot.step:,} steps in {snapshot.seconds:.1f} s on the {snapshot.device.upper()}."
    steps = f"step {snapshot.step:,} of {snapshot.planned:,}"
    if not trainer.playing:
        return done, f"Paused at {steps}."
    if trainer.behind or trainer.creeping:
        return done, f"Training, slowed down to watch: {steps}."
    if trainer.activity and not snapshot.step:  # so the number of steps is not known yet
        return 0, f"{capitalised(trainer.activity)}, {trainer.seconds:.0f} s."
    doing = "Learning all slider positions" if session.learning else "Training"
    aside = f", {trainer.activity}" if trainer.activity else _time_left(snapshot.seconds_left)
    return done, f"{doing}: {steps}{aside}."


def inheritance(old: Problem, new: Problem) -> str:
    """A remark on the fields that a new equation has taken over from the old one, or has not."""
    for opening, keys in ((STILL_HOLDS, editing.kept_fields(old, new)), (LEFT, editing.dropped_fields(old, new))):
        if keys:
            return f"{opening} {', '.join(SETTING_WORDS[key] for key in keys)}."
    return ""


def no_picture(session: Session) -> str:
    if session.refusal:
        return NO_ANSWER
    return "The run has stopped." if session.failure else "Waiting for the first samples."


class Verdict(NamedTuple):
    """`kind` is a check's verdict, "error" or "busy". The `details` are behind a click."""

    kind: str
    words: str
    details: str = ""


def plainly(check: Check) -> str:
    """One sentence for a newcomer. A KS distance is the largest error among the probabilities that were compared."""
    if check.verdict == "undetermined":
        return "Undetermined: this answer could not be checked well enough, so do not rely on it."
    if check.verdict == "accurate":
        points = max(math.ceil(100 * check.distance), 1)
        return f"Accurate: no probability that was checked is off by more than {points} in 100."
    if check.distance > ACCURATE:
        off = f"{100 * check.distance:.1f}"
        return f"Not accurate: a probability is off by {off} in 100, and the bar is {100 * ACCURATE:g} in 100."
    return "Not accurate: the probabilities are close, but the density has the wrong shape."


def worst(check: Check, where: str, count: int, unanswered: int) -> str:
    """Of a recording's `count` slider positions. The worst `check` is at the values `where`."""
    if count == 1:
        return plainly(check)
    words = f"The worst of its {count} slider positions, at {where}, is {plainly(check)[0].lower()}{plainly(check)[1:]}"
    return words + (f" There is no answer at {unanswered} of them." if unanswered else "")


def exporting(done: int, total: int, place_in_queue: int) -> str:
    if place_in_queue:
        return f"Waiting for another export: number {place_in_queue} in the queue."
    return f"Solved and checked {done} of {total} slider positions." if total else "Recording the learning."


def phase_caption(phase: str, settings: Settings) -> str:
    """A run that may simulate paths does not claim that the weak form does all the work."""
    if phase.startswith("training") and settings.method == "tuned" and settings.warm_start:
        return WITH_PATHS
    return PHASES.get(phase, "")


def _judged(session: Session, check: Check, before: str) -> Verdict:
    assert session.solution is not None
    advice = advice_for(session.solution.trained) if check.verdict == "inaccurate" and session.complete else ""
    words = " ".join(filter(None, [before, plainly(check), in_page_words(advice)]))
    return Verdict(check.verdict, words, in_page_words(check.message))


def verdict(session: Session) -> Verdict:
    if session.notice:
        return Verdict("error", session.notice)
    if session.failure:
        words = re.sub(r"^[a-z_.]+: (.)", lambda match: match[1].upper(), session.failure)
        shown = " The last good sampler is shown." if session.solution else ""
        return Verdict("error", in_page_words(words) + shown)
    snapshot = session.trainer.snapshot if session.trainer else None
    phase = phase_caption(snapshot.phase, session.settings) if snapshot else ""
    if check := session.check:
        return _judged(session, check, phase if snapshot and not snapshot.step else "")
    if session.preview:
        return Verdict(
            "busy", "No verdict yet. This is a preview, which was learned ahead for the slider's whole range."
        )
    if session.solution is None:
        grey = " The grey samples are the answer from before." if session.earlier else ""
        return Verdict("busy", f"No verdict yet.{grey}")
    if snapshot and not snapshot.step and not snapshot.final:
        return Verdict("busy", phase)
    if session.resting or snapshot is None:
        return Verdict("busy", f"Checking against an independent reference: {session.judge.activity}.")
    if session.trainer and session.trainer.creeping:
        caption = SLOW_PHASES[(snapshot.step - 1) // STEPS_PER_CAPTION % len(SLOW_PHASES)]
        return Verdict("busy", f"Slow motion. {caption}")
    if session.trainer and session.trainer.slow:
        return Verdict("busy", "The adversary has next to nothing left to object to. The last steps only polish.")
    return Verdict("busy", f"No verdict yet. {phase}")

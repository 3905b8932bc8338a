"""Short recordings of simulated paths, which the browser plays over the learned cloud."""

from functools import partial
from weakref import ref

import numpy as np

from fpexplorer.paths import particles
from fpexplorer.plots.scene import Scene
from fpexplorer.problem import Equation
from fpexplorer.ui import wire
from fpexplorer.ui.state import classroom, starting
from fpexplorer.ui.state.background import Background
from fpexplorer.ui.state.selection import Selection
from fpexplorer.ui.state.session import Session

COUNT = 64  # more would hide the cloud
FEWEST = 4  # however many variables there are
MOST_VALUES = 3000  # particles times variables
CROWD_VALUES = 2048  # paths times variables: the particles of a crowd feel the means of more than are shown
FRAMES = 200  # the browser glides between them
SECONDS = 10.0  # that a steady state's recording lasts on the screen
CROSSING_SECONDS = 2.5  # in which a particle is to cross the cloud
NONE = "null"  # the JSON of no recording


def _recording(scene: Scene, equation: Equation) -> str:
    """An evolution's recording covers its whole span, and follows the page's time. `equation` may be newer than the
    scene's. In a steady state the particles begin at the reference if there is one, and not at a wrong answer.
    """
    if equation.t_end:
        cloud = starting.start_samples(equation)
        span = equation.t_end
    else:
        known = scene.reference()
        cloud = scene.learned() if known is None else known[np.random.default_rng(0).permutation(len(known))]
        span = particles.watchable_time(equation, cloud) * SECONDS / CROSSING_SECONDS
    shown = int(np.clip(MOST_VALUES // equation.dimension, FEWEST, COUNT))
    followed = max(shown, CROWD_VALUES // equation.dimension) if equation.has_crowd else shown
    paths = particles.follow(equation, cloud[:followed], np.linspace(0, span, FRAMES), seed=0)[:, :shown]
    columns = [wire.packed(paths[:, :, variable].T) for variable in scene.pair]
    facts = {"frames": FRAMES, "count": paths.shape[1], "seconds": SECONDS, "timed": equation.t_end is not None}
    return wire.text({"columns": columns, **facts})


class Recorder:
    """One display's particles. They begin from the first samples, and again when the training has ended."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._subject: object = None  # the problem and the variables that `_recorded` shows
        self._recorded = NONE

    def parts(self, session: Session, selection: Selection, scene: Scene | None) -> dict[str, str]:
        """A recording stays until the next is ready."""
        equation = session.problem.equation
        if self._subject != (subject := (session.entry, selection.pair, equation.t_end is None)):
            self._subject = subject
            self._recorded = NONE
        if scene is None or not selection.particles or selection.tab != "Live":
            return {"particles": NONE}
        if session.rested or self._recorded == NONE:
            ended = session.complete and equation.t_end is None and (scene.comparison or session.check)
            known = scene.comparison
            source = ref(known if known and not known.may_turn else scene.solution) if ended else None
            key = ("particles", classroom.problem_key(session.problem), selection.pair, source)
            self._recorded = self._background.ask(key, partial(_recording, scene, equation)).result or self._recorded
        return {"particles": self._recorded}

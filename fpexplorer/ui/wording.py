"""What the dashboard says about a run, in words."""

from fpexplorer.ui.session import Session

PHASES = {
    "warm start": "Warm start: a fit to simulated paths. The weak form has not acted yet.",
    "pure noise": "Pure noise: the network knows nothing of the answer yet.",
    "carrying on": "Carrying on from the sampler for the earlier values.",
    "training": "Plane waves test the samples against the weak form, and the network answers their objections.",
    "training on": "It has not converged yet, so training goes on with fresh waves.",
}
SLOW_PHASES = (
    "The network pushes noise forward into samples.",
    "Each wave measures how far the samples are from satisfying the equation.",
    "The network's weights move so that the waves object less.",
)


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f", about {seconds / 60:.0f} min left" if seconds > 100 else f", about {max(seconds, 1):.0f} s left"


def progress(session: Session) -> tuple[float, str]:
    """The fraction done, and a line about it."""
    player = session.player
    if player is None:
        if session.family:
            return 1, "Every slider position is learned. Dragging takes no training step."
        return (1, "Opened from a file.") if session.solution else (0, "Waiting for the slider to rest.")
    snapshot, place = player.snapshot, player.job.place_in_queue
    done = snapshot.step / max(snapshot.planned, 1) if snapshot else 0
    if player.failed:
        return done, "Stopped."
    if place and not player.resting:
        return done, f"Waiting for a free core: number {place} in the queue."
    if snapshot is None:
        return 0, "Simulating pilot paths" + " for all slider positions" * session.learning + "..."
    if snapshot.final:
        return 1, f"Finished: {snapshot.step:,} steps in {snapshot.seconds:.1f} s."
    steps = f"step {snapshot.step:,} of {snapshot.planned:,}"
    if not player.playing:
        return done, f"Paused at {steps}."
    doing = (
        "Learning all slider positions"
        if session.learning
        else "Replaying the same run"
        if player.replaying
        else "Training"
    )
    return done, f"{doing}: {steps}{_time_left(None if player.slow else snapshot.seconds_left)}."


def verdict(session: Session) -> tuple[str, str]:
    """The kind of message (a verdict, "error" or "busy"), and its words."""
    player = session.player
    if session.notice:
        return "error", session.notice
    if player and player.failed:
        return "error", player.job.message + " The last good sampler is shown." * bool(session.solution)
    snapshot = player.snapshot if player else None
    if check := session.check:
        unfinished = f"{PHASES[snapshot.phase]} " if snapshot and not snapshot.step else ""
        return check.verdict, unfinished + check.message
    if session.solution is None:
        return "busy", "No verdict yet." + " The grey samples belong to the earlier values." * bool(session.earlier)
    if session.resting or snapshot is None:
        return "busy", "Checking against an independent reference..."
    if player and player.slow and snapshot.step:
        return "busy", f"Slow motion. {SLOW_PHASES[(snapshot.step - 1) // 2 % len(SLOW_PHASES)]}"
    return "busy", f"No verdict yet. {PHASES[snapshot.phase]}"

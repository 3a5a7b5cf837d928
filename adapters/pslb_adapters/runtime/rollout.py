"""Following the recommendation: putting it on record, and acting on it where that is automatic."""

from pslb_stream import Status
from pslb_stream.report.recommendation import stop_of

from .lifecycle import Lifecycle

# Between looks at the status, which costs as much as hundreds of assignments.
_EVENTS, _SECONDS = 256, 1.0


class RolloutController:
    def __init__(self, course: Lifecycle) -> None:
        self._course = course
        self._rough: object = None
        self._exact: object = None
        self._advised: str | None = None
        self.looked_at = 0.0

    @property
    def winner(self) -> str | None:
        """The arm that everyone gets, as of the last look."""
        course, life = self._course, self._course.lifecycle
        if life.serve is not None:
            return life.serve
        if (life.over and not life.dormant) or (life.dropped and len(course.arms) < 2):
            return course.control
        return self._advised if course.current.definition.settings.rollout == "auto" else None

    def is_due(self, now: float) -> bool:
        return now >= self.looked_at + _SECONDS and self._exact != self._marks()[1]

    def glance(self, now: float) -> None:
        """Look only if much has happened."""
        if self._rough != self._marks()[0]:
            self.look(now)

    def look(self, now: float) -> None:
        course = self._course
        if course.lifecycle.dormant:
            return
        if self._exact != self._marks()[1]:
            status = course.current.intake.snapshot().status
            self._report(status, now)
            if self._drop_harmful(status, now):
                status = course.current.intake.snapshot().status
                self._report(status, now)
            advice = status.recommendation
            usable = advice.action in ("ship", "keep") and advice.arm in course.arms
            self._advised = advice.arm if usable else None
            (self._rough, self._exact), self.looked_at = self._marks(), now
        self._note_rollout(now)

    def _marks(self) -> tuple[object, object]:
        """What changes when much has happened, and when anything has."""
        phase, life = self._course.current, self._course.lifecycle
        events, counters = phase.intake.engine.events, phase.counters
        setting = phase, counters.reviewed, life.asked, len(life.dropped), life.serve, life.state
        lost = sum(counters.rejected.values()), len(counters.refused_totals)
        return (events // _EVENTS, *setting), (events, *setting, *lost)

    def _report(self, status: Status, now: float) -> None:
        course, life, advice = self._course, self._course.lifecycle, status.recommendation
        if list(status.held) != life.held:
            life.held = list(status.held)
            kind, text = ("hold", status.summary) if life.held else ("release", "No longer held.")
            course.note(now, kind, text, "pslb")
        for arm in _harmful(status):
            if arm not in life.stopped:
                life.stopped.append(arm)
                stop = stop_of(status, arm)
                text = f"{stop.headline}. {stop.reason}"
                course.note(now, "stop", text, "pslb", arm)
        ready = advice.arm if advice.action in ("ship", "keep") else None
        if status.decision is not None and not life.decided:
            life.decided, life.shipped = True, ready
            text = f"{advice.headline}. {advice.reason}"
            if not ready:
                won = f"{status.decision.arm} won on {status.metrics[0].name}"
                text = f"{won}, but is not to be shipped now. {text}"
            course.note(now, "decision", text, "pslb", status.decision.arm)
        elif ready is not None and ready != life.shipped:
            life.shipped = ready
            course.note(now, "ship", f"{advice.headline}. {advice.reason}", "pslb", ready)

    def _drop_harmful(self, status: Status, now: float) -> bool:
        """By default only where pslb gives out the arms. Others' events are not its to turn
        away."""
        course, life = self._course, self._course.lifecycle
        settings = course.current.definition.settings
        implied = settings.on_stop is None and settings.rollout == "auto" and life.asked
        if life.over or not (implied or settings.on_stop == "drop"):
            return False
        arms = [arm for arm in _harmful(status) if arm in course.arms and arm != life.serve]
        for arm in arms:
            course.drop(arm, now, "pslb")
        return bool(arms)

    def _note_rollout(self, now: float) -> None:
        course, life, winner = self._course, self._course.lifecycle, self.winner
        phase = course.current
        if (winner is None) != (phase.counters.before_decision is None):
            phase.counters.before_decision = None if winner is None else phase.counters.assigned
            phase.touch()
        if winner != life.serving:
            suspended = life.held and phase.definition.settings.rollout == "auto"
            automatic = life.serve is None and not life.over and (winner or suspended)
            life.serving, life.partial = winner, True
            if automatic:
                text = f"Everyone gets {winner}." if winner else "The rollout is suspended."
                course.note(now, "rollout", text, "pslb", winner)
            course.save()


def _harmful(status: Status) -> list[str]:
    return list(dict.fromkeys(c.arm for c in status.comparisons if c.limit == "past"))

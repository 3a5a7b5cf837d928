"""Following the recommendation: putting it on record, and acting on it where that is automatic."""

from pslb_stream import Status
from pslb_stream.report.recommendation import stop_of

from .audit_log import Author
from .lifecycle import Lifecycle
from .steering import SteeringAction

# A status costs as much as hundreds of assignments, so a busy experiment is reviewed only after
# so many events, or so many seconds.
_EVENTS_BETWEEN_REVIEWS = 256
_SECONDS_BETWEEN_REVIEWS = 1.0


class RolloutController:
    """Reviews an experiment's status, and knows from it which arm everyone gets."""

    def __init__(self, lifecycle: Lifecycle) -> None:
        self._lifecycle, self._state = lifecycle, lifecycle.state
        self._recommended: str | None = None
        self.reviewed_at = 0.0
        self._reviewed_outline: object = None
        self._reviewed_detail: object = None

    @property
    def winner(self) -> str | None:
        """The arm that everyone gets, as of the last review."""
        lifecycle, state = self._lifecycle, self._state
        if state.serve is not None:
            return state.serve
        if state.final or (state.dropped and len(lifecycle.arms) < 2):
            return lifecycle.control
        automatic = lifecycle.current.definition.settings.rollout == "auto"
        return self._recommended if automatic else None

    def is_due(self, now: float) -> bool:
        """Return whether something has changed, and the last review is not a recent one."""
        recent = self.reviewed_at <= now < self.reviewed_at + _SECONDS_BETWEEN_REVIEWS
        return not recent and self._reviewed_detail != self._detail()

    def review_if_much_changed(self, now: float) -> None:
        """Review only after many events, a decision or a change of the steering."""
        if self._reviewed_outline != self._outline():
            self.review(now)

    def review(self, now: float) -> None:
        """Put the status's news on record, drop harmful arms, and start or suspend a rollout."""
        lifecycle, by = self._lifecycle, Author("pslb", now)
        if self._state.dormant:
            return
        if self._reviewed_detail != self._detail():
            status = lifecycle.status()
            self._record_news(status, by)
            if self._drop_harmful_arms(status, by):
                status = lifecycle.status()
                self._record_news(status, by)
            arm = _arm_to_serve(status)
            self._recommended = arm if arm in lifecycle.arms else None
            self._reviewed_outline, self._reviewed_detail = self._outline(), self._detail()
            self.reviewed_at = now
        self._follow_winner(by)

    def _outline(self) -> object:
        """Return a value that changes when much has happened."""
        phase, state = self._lifecycle.current, self._state
        progress = phase, phase.engine.events // _EVENTS_BETWEEN_REVIEWS, phase.counters.reviewed
        return progress, state.gives_out_arms, len(state.dropped), state.serve, state.state

    def _detail(self) -> object:
        """Return a value that changes when anything has happened."""
        phase = self._lifecycle.current
        counters = phase.counters
        lost = sum(counters.rejected.values()), counters.loss_revisions
        return self._outline(), phase.engine.events, lost, len(counters.refused_totals)

    def _record_news(self, status: Status, by: Author) -> None:
        record, state = self._lifecycle.record, self._state
        if list(status.held) != state.held:
            state.held = list(status.held)
            if state.held:
                record(by, "hold", status.summary)
            else:
                record(by, "release", "No longer held.")
        for arm in _harmful_arms(status):
            if arm not in state.stopped:
                state.stopped.append(arm)
                stop = stop_of(status, arm)
                record(by, "stop", f"{stop.headline}. {stop.reason}", arm)

        ready = _arm_to_serve(status)
        advice = f"{status.recommendation.headline}. {status.recommendation.reason}"
        if status.decision is not None and not state.decided:
            state.decided, state.shipped = True, ready
            if not ready:
                won = f"{status.decision.arm} won on {status.metrics[0].name}"
                if status.plan is not None:
                    won = f"{status.decision.arm} was the plan's answer"
                advice = f"{won}, but is not to be shipped now. {advice}"
            record(by, "decision", advice, status.decision.arm, status.conclusion)
        elif ready is not None and ready != state.shipped:
            state.shipped = ready
            is_withdrawal = status.plan is not None and status.recommendation.action == "keep"
            record(by, "decision" if is_withdrawal else "ship", advice, ready, status.conclusion)

    def _drop_harmful_arms(self, status: Status, by: Author) -> bool:
        """Return whether any was dropped. By default none is unless pslb gives out the arms, as
        others' events are not its to turn away."""
        lifecycle, state = self._lifecycle, self._state
        settings = lifecycle.current.definition.settings
        implied = settings.on_stop is None and settings.rollout == "auto" and state.gives_out_arms
        if state.over or not (implied or settings.on_stop == "drop"):
            return False
        arms = [a for a in _harmful_arms(status) if a in lifecycle.arms and a != state.serve]
        for arm in arms:
            SteeringAction(lifecycle, by).drop(arm)
        return bool(arms)

    def _follow_winner(self, by: Author) -> None:
        """Note when a rollout begins, changes its arm or ends."""
        lifecycle, state, winner = self._lifecycle, self._state, self.winner
        phase = lifecycle.current
        if (winner is None) != (phase.counters.before_rollout is None):
            phase.counters.before_rollout = None if winner is None else phase.counters.assigned
            phase.mark_changed()
        if winner == state.serving:
            return
        state.serving, state.serving_since, state.kept_units_out = winner, by.time, True
        suspended = state.held and phase.definition.settings.rollout == "auto"
        if state.serve is None and not state.over and (winner or suspended):
            text = f"Everyone gets {winner}." if winner else "The rollout is suspended."
            lifecycle.record(by, "rollout", text, winner)
        lifecycle.save()


def _arm_to_serve(status: Status) -> str | None:
    advice = status.recommendation
    return advice.arm if advice.action in ("ship", "keep") else None


def _harmful_arms(status: Status) -> list[str]:
    return list(dict.fromkeys(each.arm for each in status.comparisons if each.limit == "past"))

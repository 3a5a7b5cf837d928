"""Adding to a status what only its source can know, and wording it afresh."""

from collections.abc import Iterable, Mapping

import msgspec
from msgspec.structs import replace

from ..status import Decision, Notice, Status, Verdicts, with_caveats
from .recommendation import recommend
from .summary import summarise


def annotated(
    status: Status,
    *,
    rejected: Mapping[str, int] | None = None,
    warnings: Iterable[Notice] = (),
    caveats: Iterable[Notice] = (),
    long_run_caveats: Iterable[Notice] = (),
) -> Status:
    """Add what only a source can know. `caveats` are warnings that make verdicts approximate."""
    caveats, narrow = tuple(caveats), tuple(long_run_caveats)
    notices = (*caveats, *narrow, *warnings, *status.warnings)
    verdicts = {
        name: with_caveats(verdict, (n.code for n in caveats + narrow * (name == "long_run")))
        for name, verdict in msgspec.structs.asdict(status.verdicts).items()
        if verdict is not None
    }
    status = replace(
        status,
        rejected=status.rejected | {cause: n for cause, n in (rejected or {}).items() if n},
        warnings=tuple(sorted(notices, key=lambda notice: notice.code not in status.held)),
        verdicts=Verdicts(**verdicts),
    )
    return replace(status, summary=summarise(status), recommendation=recommend(status))


def without_order(status: Status, reason: Notice) -> Status:
    """For events that were shuffled: only what follows from all of them together."""
    observed = status.verdicts.observed
    note = "The log does not show the order of its events, so nothing can be said of the long run."
    long_run = replace(status.verdicts.long_run, arm=None, progress=0.0, note=note)
    answered = status.target == "observed" and observed.arm is not None
    status = replace(
        status,
        decision=Decision(observed.arm, "observed", "observed", status.events)
        if answered
        else None,
        progress=observed.progress * (status.target == "observed"),
        verdicts=Verdicts(
            observed,
            long_run,
            status.verdicts.per_regime
            and replace(status.verdicts.per_regime, arm=None, progress=0.0, note=note),
        ),
        rules=(),
        regimes=(),
        current_regime=None,
        changepoints=(),
        changepoint_count=0,
    )
    return annotated(status, caveats=[reason])

"""The one way in which an answer is held back, whoever found the fault."""

from collections.abc import Collection, Iterable

from msgspec.structs import replace

from ..rules.base import ALMOST
from ..status import Notice, Status, V, Verdicts
from .annotation import annotated

_NOTE = "Held: the data cannot support an answer. The warnings say why, and what to do."


def withheld(status: Status, holds: Iterable[Notice], accepted: Collection[str]) -> Status:
    """Without its decision and its verdicts' arms, unless every one of `holds` is `accepted`.

    An accepted one makes the verdicts approximate. Of several with one code, the first is shown.
    """
    faults: dict[str, Notice] = {}
    for notice in holds:
        if notice.code not in status.held:
            faults.setdefault(notice.code, notice)
    if not faults:
        return status
    held = (*status.held, *(code for code in faults if code not in accepted))
    others = tuple(notice for notice in status.warnings if notice.code not in faults)
    status = replace(status, warnings=others, held=held)
    if held:
        verdicts = status.verdicts
        long_run = replace(_open(verdicts.long_run), safe_gap=None, safe_arm=None)
        per_regime = verdicts.per_regime and _open(verdicts.per_regime)
        status = replace(
            status,
            decision=None,
            progress=min(status.progress, ALMOST),
            days_left=None,
            gates=tuple(replace(gate, result="open") for gate in status.gates),
            comparisons=tuple(replace(c, limit=c.limit and "open") for c in status.comparisons),
            verdicts=Verdicts(_open(verdicts.observed), long_run, per_regime),
            regimes=tuple(replace(regime, winner=None) for regime in status.regimes),
        )
    return annotated(status, caveats=faults.values())


def _open(verdict: V) -> V:
    return replace(verdict, arm=None, progress=min(verdict.progress, ALMOST), note=_NOTE)

"""The last step of every source's path: what the source found, applied to the engine's status."""

from collections.abc import Iterable, Mapping, Sequence

from ..diagnostics.contradictions import BREACHES
from ..diagnostics.rejections import Rejections, judge_rejections
from ..findings import Effect, Finding
from ..spec.experiment import Experiment
from ..status import Notice, Status
from .annotation import annotated
from .withholding import withheld


def assess(
    status: Status,
    experiment: Experiment,
    rejections: Rejections,
    findings: Iterable[Finding] = (),
    lasting: Mapping[str, str] | None = None,
) -> Status:
    """Return the status with a source's rejections and findings, held back if they require it.

    `lasting` has the message of each hold that `lasting_holds` has put on the decision.
    """
    found = [*findings, *_judge(status, experiment, rejections)]
    found += [Finding(code, message, "hold") for code, message in (lasting or {}).items()]
    status = annotated(
        status,
        rejected=rejections.counts,
        warnings=_notices(found, "note"),
        caveats=_notices(found, "caveat"),
        long_run_caveats=_notices(found, "long_run_caveat"),
    )
    return withheld(status, _notices(found, "hold"), experiment.accept_warnings)


def lasting_holds(
    status: Status,
    experiment: Experiment,
    rejections: Rejections,
    findings: Iterable[Finding] = (),
) -> dict[str, str]:
    """Return the holds that stand against a decision now, as messages by code.

    The decision rests on the bad data, so the caller keeps these whatever good data follow.
    """
    # A breach of the regimes' declarations can end, when a second rule confirms the decision.
    own = set(status.held) - BREACHES
    holds = [notice for notice in status.warnings if notice.code in own]
    holds += _notices([*findings, *_judge(status, experiment, rejections)], "hold")
    return {notice.code: notice.message for notice in holds}


def _judge(status: Status, experiment: Experiment, rejections: Rejections) -> list[Finding]:
    holds, doubts = judge_rejections(status, experiment, rejections.losses, rejections.counts)
    return [
        *(Finding(notice.code, notice.message, "hold") for notice in holds),
        *(Finding(notice.code, notice.message, "caveat") for notice in doubts),
    ]


def _notices(findings: Sequence[Finding], effect: Effect) -> list[Notice]:
    return [Notice(found.code, found.message) for found in findings if found.effect == effect]

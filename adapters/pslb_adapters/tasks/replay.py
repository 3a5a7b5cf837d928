"""From logs, or the address of another source, to a status."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pslb_stream import Engine, Experiment, PslbError, Source, Status
from pslb_stream.diagnostics.rejections import judge_rejections
from pslb_stream.report.annotation import annotated
from pslb_stream.report.withholding import withheld

from ..errors import InputError, Question
from ..logs.loading import checked
from ..logs.options import LogOptions
from ..logs.parts import Part, parts_of
from ..logs.replay import Replay

ENTRY_POINTS = "pslb.sources"

T = TypeVar("T")


class Analysis:
    """An engine, and the source that `logs` name. `log` is None for a plug-in source.

    Under `--by`, the `part` says which rows it is about.
    """

    def __init__(
        self, logs: Sequence[Any], options: LogOptions, declared: dict[str, Any], stack: ExitStack,
        on_read: Callable[[int], object] = lambda size: None, part: Part | None = None,
    ) -> None:  # fmt: skip
        self.log, source = None, _plug_in(logs[0], options, declared)
        if source is None:
            part = part or next(parts_of(logs, options, declared, stack))
            source = self.log = Replay(part, options, declared, stack, on_read)
        self.source = source
        self.notes = self.log.notes if self.log else []
        self.engine = Engine(self.log.experiment if self.log else Experiment.from_dict(declared), 0)

    def status(self) -> Status:
        if self.log is not None:
            return self.log.annotate(self.engine.status())
        status, experiment = self.engine.status(), self.engine.experiment
        rejected, losses = (
            getattr(self.source, "rejected", {}),
            getattr(self.source, "losses", None),
        )
        losses = losses if isinstance(losses, dict) else {}
        holds, doubts = judge_rejections(status, experiment, losses, rejected)
        status = annotated(status, rejected=rejected, caveats=doubts)
        return withheld(status, holds, experiment.accept_warnings)


def each_part(
    logs: Sequence[Any],
    options: LogOptions,
    declared: dict[str, Any],
    work: Callable[[int, str, Analysis], T],
) -> Iterator[tuple[str, T | PslbError]]:
    """For each value of `--by`, what `work` makes of its rows, or why they give no result.

    A question concerns them all, and so does a fault that they all have.
    """
    _plug_in(logs[0], options, declared)
    checked(declared)
    failures, worked = list[tuple[str, PslbError]](), False
    with ExitStack() as outer:
        for number, part in enumerate(parts_of(logs, options, declared, outer), 1):
            value, bad_rows = part.value or "", options.bad_rows
            own = replace(options, bad_rows=bad_rows and numbered(bad_rows, number, value))
            try:
                with ExitStack() as stack:
                    result = work(number, value, Analysis(logs, own, declared, stack, part=part))
            except Question:
                raise
            except PslbError as error:
                failures.append((value, error))
            else:
                yield from failures
                failures, worked = [], True
                yield value, result
    if not worked:
        raise InputError(f"With {options.by} = {failures[0][0]!r}: {failures[0][1]}")
    yield from failures


def numbered(path: Path, number: int, value: str) -> Path:
    """The name of one part's output, such as report-2-checkout.html."""
    return path.with_stem(
        f"{path.stem}-{number}-{re.sub(r'[^a-zA-Z0-9_]+', '-', value)[:40]}".rstrip("-")
    )


def _plug_in(address: Any, options: LogOptions, declared: dict[str, Any]) -> Source | None:
    """The source that a package has registered for an address such as `name://...`."""
    scheme = re.match(r"([a-z][\w+-]+)://", address) if isinstance(address, str) else None
    if scheme is None:
        return None
    if any((options.where, options.by, options.unit, options.count, options.outcomes)):
        raise InputError(
            "--where, --by, --unit, --count and --outcomes need files, not an address."
        )
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS, name=scheme[1]):
        source: Source = entry.load()(address, Experiment.from_dict(declared))
        return source
    raise InputError(
        f"No installed package reads {scheme[0]} addresses. Download the log, or pipe it in."
    )

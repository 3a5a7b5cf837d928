"""A log as a source of events."""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from pslb_stream import Batch, PslbError, Status
from pslb_stream.design.measures import measures_of
from pslb_stream.diagnostics.losses import Standing
from pslb_stream.diagnostics.rejections import judge_rejections
from pslb_stream.report.annotation import annotated, without_order
from pslb_stream.report.withholding import withheld
from pslb_stream.status import Notice
from pslb_stream.support.names import usual_control

from ..errors import Question
from ..formats.csv_log import EXPORTED_TIME
from .arms import fold
from .dating import Dating
from .features import read_features
from .feeding import Feeder, slices
from .inference import Inference
from .loading import Loading, checked
from .names import ANY, FILE, plain
from .options import LogOptions
from .ordered import OrderedLog
from .parts import Part
from .roles.layout import LogLayout
from .side_metrics import InferredMetrics
from .spool import Chunk, pick
from .tables.table import POLL_SECONDS

# Enough for a smooth progress bar and chart.
_BATCHES = 150


class Replay:
    """Reads the tables once, works out what `declared` leaves open, and then yields the events.

    `declared` has the keys of an experiment file. Temporary files last as long as `stack`.
    A followed file gives an empty batch while it is idle, and ends when `stopping` is set.
    """

    def __init__(
        self,
        part: Part,
        options: LogOptions,
        declared: dict[str, Any],
        stack: ExitStack,
        on_read: Callable[[int], object] = lambda size: None,
    ) -> None:
        options = dataclasses.replace(
            options, metric=declared.get("metric"), metrics=tuple(checked(declared).metrics)
        )
        if options.as_served and "calendar" not in declared:
            # The service took its events in the order of the export, whatever their times.
            options = dataclasses.replace(options, passed_over=(EXPORTED_TIME,))
        layout, self.stopping = (
            LogLayout(part.tables, part.outcomes, options, part.known),
            threading.Event(),
        )
        self.kind, questions = layout.kind, layout.questions
        # The likeliest answers are tried first, so that everything can be asked at once.
        try:
            self._prepare(
                Loading(layout, options, declared, stack, on_read), layout, options, stack
            )
        except Question as later:
            raise Question.merged([*questions, later]) from None
        except PslbError:
            if not questions:
                raise
        else:
            remedies = (self._log.reader.inspector.remedies.get(n.code, {}) for n in self._holds)
            flags = {key: value for remedy in remedies for key, value in remedy.items()}
            questions += [Question("", **flags)] * bool(questions)
        if questions:
            raise Question.merged(questions)

    def _prepare(
        self, loading: Loading, layout: LogLayout, options: LogOptions, stack: ExitStack
    ) -> None:
        log, shaped, declared = loading.log, loading.shaped, loading.declared
        order = self._order = OrderedLog(log, shaped, stack)
        self._log, self._shaped, rewards = log, shaped, loading.rewards.reader
        columns, arms = log.reader.columns, declared.get("arms", log.names)
        self.notes = [f"Columns: {log.columns}."]
        if loading.rewards is not log:
            source = layout.outcomes.tables[0].name if layout.outcomes else ""
            self.notes.append(f"Outcomes from {source}: {loading.rewards.columns}.")
        self.notes += [
            *layout.notes,
            *(log.reader.notes | rewards.notes),
            *shaped.notes,
            *order.notes,
        ]
        if "arms" not in declared:
            more = f" and {len(arms) - 8} more" if len(arms) > 8 else ""
            self.notes.append(f"Inferred arms: {', '.join(arms[:8])}{more}.")
        if options.features is not None:
            arms = read_features(options.features, log.names, columns["arm"], options)
            self.notes.append(f"Features: from {options.features}, with a constant added.")
        traffic = order.traffic if shaped.timed and log.reader.times.is_calendar else None
        dating = self._dating = Dating(order, declared, options)
        given = declared.get("control")
        if columns["arm"] == FILE:  # A file's whole name will do for its arm.
            given = next(
                (a for f, a in layout.log.labels.items() if given in (f, Path(f).stem)), given
            )
        control = _control(log.names, given, options.candidate)
        usual = control or usual_control(log.names)
        if usual is None:
            self.notes.append("No arm is named like a control, so there are no lifts (--control).")
        place = log.names.index(usual) if usual in log.names else None
        side = InferredMetrics(declared, shaped.chunks(), place, options.as_served)
        declared = declared | {"arms": arms, "calendar": dating.calendar}
        declared |= {"control": control, "metrics": side.tables}
        name = _metric_name(rewards.columns["reward"], rewards.inspector.metric_name)
        if not options.as_served and name and name not in side.tables:
            declared.setdefault("metric", name)
        tuned = dating.assumed is not None or self.kind == "totals"
        self._inference = Inference(
            declared, order.survey, traffic, f"{name} {rewards.inspector.metric_name}", tuned,
            [*loading.estimated, *side.estimated],
        )  # fmt: skip
        self.notes += [*self._inference.notes, *side.notes, *dating.notes]
        self.experiment, self.events = self._inference.experiment, shaped.events
        log.reader.measures = list(measures_of(self.experiment).values())
        self._feeder = Feeder(self._inference)
        found = list(log.reader.inspector.findings(log.kept, order.survey))
        self._holds = [notice for notice, holds in found if holds]
        self._holds += [*shaped.holds, *self._inference.holds]
        self._remarks = [notice for notice, holds in found if not holds][: not self._holds]

    def remedy(self, status: Status) -> dict[str, str]:
        """The flags that would read the log so that these holds do not arise."""
        remedies = dict(self._log.reader.inspector.remedies)
        if self._shaped.delays is not None:
            remedies["open_windows"] = self._shaped.delays.remedy
        bad = self._log.reader.bad.counts
        if 2 * bad["missing_reward"] > bad.total():
            remedies["lost_rewards"] = remedies["no_rewards"] = {"missing_reward": "0"}
        return {k: v for code in status.held for k, v in remedies.get(code, {}).items()}

    def batches(self, position: int | None = None) -> Iterator[Batch]:
        """The position is the number of rows that have been given out."""
        seen, size = 0, max(self.events // _BATCHES, 256)
        for whole in self._chunks():
            for piece in slices(whole, size):
                chunk = pick(piece, slice(max((position or 0) - seen, 0), None))
                seen += len(piece["arm"])
                chunk = self._feeder.weighted(chunk, seen - len(chunk["arm"]))
                dated = self._order.dated and "time" in chunk
                yield self._feeder.batch(
                    chunk, self._dating.seconds(chunk["time"]) if dated else None, seen
                )
        until = self._dating.complete_until
        if self.kind == "totals" and self._dating.calendar is None:
            until = float(whole["time"][-1]) / 1e6 if self._order.dated else 0.0
        if until is not None:
            yield Batch([], [], position=seen, complete_until=until)

    def annotate(self, status: Status) -> Status:
        """Add what the log showed. Doubts about the data come first."""
        bad, no_order, inference = self._log.reader.bad, self._order.no_order, self._inference
        long_run, assumed = status.verdicts.long_run, self._dating.assumed
        holds, doubts = self._faults(status)
        if no_order:  # What else the engine made of a made-up order means nothing.
            kept = (*status.held, "capped", "heavy_tail")
            status = replace(status, warnings=tuple(n for n in status.warnings if n.code in kept))
        if inference.partial is not None:
            status = inference.partial.merged(status, self.experiment)
        status = annotated(
            status,
            rejected={**bad.counts, **bad.left_out, "arm_absent": self._feeder.absent},
            caveats=[*doubts, *self._shaped.caveats, *inference.caveats],
            warnings=[*bad.notices(), *self._remarks, *self._order.warnings, *inference.warnings],
            long_run_caveats=[assumed] if assumed and (long_run.arm or long_run.safe_gap) else [],
        )
        if no_order is not None:
            status = without_order(status, no_order)
        return withheld(status, holds, self.experiment.accept_warnings)

    def _faults(self, status: Status) -> tuple[list[Notice], list[Notice]]:
        """The warnings that hold the answer, and those that make it approximate."""
        reader, experiment, partial = self._log.reader, self.experiment, self._inference.partial
        lost = reader.bad.lost(experiment)
        holds, doubts = judge_rejections(
            status, experiment, lost, reader.bad.counts + reader.bad.left_out
        )
        holds = [*self._holds, *holds, *reader.bad.vanished(self._log.names, self.events)]
        doubts += reader.bad.uneven({arm.name: arm.events for arm in status.arms})
        # In a log, a mismatch after the decision counts too.
        holds += [n for n in status.warnings if n.code == "sample_ratio_mismatch"]
        if (standing := Standing.of(status, experiment)) is not None:
            codes = dict(zip(self._log.names, self._log.kept, strict=True))
            kept = [codes[name] for name in experiment.names]
            holds += reader.inspector.threats(standing, kept, self._order.survey)
            if self._shaped.delays is not None:
                places = [self._log.names.index(name) for name in experiment.names]
                holds += self._shaped.delays.holds(standing, places, self._order.survey)
            if partial is not None:
                notice, ahead = partial.comparison(experiment.names[standing.leader], experiment)
                (holds if ahead else doubts).append(notice)
        return holds, doubts

    def _chunks(self) -> Iterator[Chunk]:
        yield from self._order.chunks()
        stopped = False
        for chunk in self._log.incoming:
            if chunk is not None:
                yield chunk
            elif stopped:
                return
            else:
                yield {"arm": np.zeros(0, np.int16), "reward": np.zeros(0)}
                # After a stop, read once more: rows may have arrived during the wait.
                stopped = self.stopping.wait(POLL_SECONDS)


def _control(names: list[str], given: Any, candidate: str | None) -> Any:
    """The log's spelling of the control that was given, or that a gate's candidate implies."""
    if given is not None:
        spellings = [name for name in names if fold(name) == fold(str(given))]
        return given if given in names or not spellings else spellings[0]
    # A mere letter or digit gives way, but a candidate called "stable" is a slip.
    if candidate is None or len(usual_control(names) or "") > 1:
        return None
    others = [name for name in names if fold(name) != fold(candidate)]
    return others[0] if len(others) == 1 else None


def _metric_name(column: str, measured: str) -> str:
    """`measured` is what another column says that a mere "value" is."""
    if measured and plain(column).endswith("value"):
        return measured[:200]
    return "converted" if column == ANY else column.strip()[:200]

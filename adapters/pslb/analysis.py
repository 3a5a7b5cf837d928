"""`pslb replay` for tables in Python."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pslb_adapters.errors import InputError, Question
from pslb_adapters.formats.experiment_file import blaming
from pslb_adapters.logs.tables.frames import library_of
from pslb_adapters.runtime.history import History
from pslb_adapters.tasks.replay import Analysis, each_part, numbered
from pslb_adapters.tasks.settings import log_settings
from pslb_stream import Batch, run

from .keywords import as_list, read_keywords
from .results import Result, Results


def analyze(table: Any, **keywords: Any) -> Any:
    """Say which arm is best, from a pandas, polars, Arrow or DuckDB table, a path, or a list.

    The keywords are the flags of `pslb replay`, such as `max_gap="30%"` for `--max-gap 30%`.
    Returns a `Result`, or with `by` a mapping of them. Bad input raises a `PslbError`.

    >>> totals = {"variant": ["old", "new"], "visitors": [6000, 6100], "conversions": [240, 366]}
    >>> result = analyze(totals, epsilon=0.002)
    >>> result.status.verdicts.observed.arm, round(result.status.comparisons[0].lift, 2)
    ('new', 0.5)
    """
    tables, flags = as_list(table), read_keywords(keywords)
    if not tables:
        raise InputError("analyze needs a table, or the path of one.")
    options, declared = log_settings(tables, flags)
    title = ", ".join(Path(t).name for t in tables if isinstance(t, str | os.PathLike)) or "table"

    def result_of(analysis: Analysis, title: str, report: Path | None) -> Result:
        history, engine = History(), analysis.engine

        def on_batch(_: Batch) -> None:
            if engine.events >= history.due and (status := analysis.status()).events:
                history.add(status)

        run(analysis.source, engine, on_batch=on_batch)
        status = analysis.status()
        remedy = analysis.log.remedy(status) if analysis.log else {}
        notes = [*analysis.notes, *[f"Try {_written(remedy)}."] * bool(remedy)]
        result = Result(history.chart(status), notes, title, library_of(tables[0]))
        if report is not None:
            result.report(report)
        return result

    def part(number: int, value: str, analysis: Analysis) -> Result:
        report = flags["report"] and numbered(flags["report"], number, value)
        return result_of(analysis, f"{options.by} = {value}", report)

    try:
        with (
            ExitStack() as stack,
            blaming(flags["config"] if isinstance(flags["config"], Path) else None),
        ):
            if options.by is None:
                return result_of(Analysis(tables, options, declared, stack), title, flags["report"])
            found = dict(each_part(tables, options, declared, part))
    except Question as question:
        raise InputError(f"{question.problem} Try adding {_written(question.flags)}.") from None
    results = {value: result for value, result in found.items() if isinstance(result, Result)}
    return Results(options.by, results, {v: str(e) for v, e in found.items() if v not in results})


def _written(flags: dict[str, str]) -> str:
    values: dict[str, Any] = {"no_running": False, "missing_reward": 0}
    return ", ".join(f"{k.removeprefix('no_')}={values.get(k, v)!r}" for k, v in flags.items())

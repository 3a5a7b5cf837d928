"""`pslb replay` for tables in Python."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from pslb_adapters.errors import InputError, Question
from pslb_adapters.formats.experiment_file import blaming
from pslb_adapters.logs.options import KEYWORDS, ReplayOption
from pslb_adapters.runtime.history import History
from pslb_adapters.tasks.replay import Analysis, each_part, numbered
from pslb_adapters.tasks.settings import ReplaySettings, as_tables, read_keywords, replay_settings
from pslb_stream import Batch, run

from .results import Result, Results

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _with_replay_keywords(function: _Function) -> _Function:
    """Put the options of replay in a function's signature, and in its docstring at "{keywords}"."""
    signature = inspect.signature(function)
    table, _ = signature.parameters.values()
    keywords = map(_keyword_of, KEYWORDS.values())
    vars(function)["__signature__"] = signature.replace(parameters=[table, *keywords])
    listed = "\n".join(f"{option.name}\n    {option.help}" for option in KEYWORDS.values())
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{keywords}", listed)
    return function


def _keyword_of(option: ReplayOption) -> inspect.Parameter:
    kind = option.type
    if option.name == "outcomes":
        kind = Any
    elif option.repeatable:
        kind = str | Sequence[str] | None
    elif Path in option.alternatives:
        kind = str | kind
    default = None if option.repeatable else option.default
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
    )


@_with_replay_keywords
def analyze(table: Any, **keywords: Any) -> Any:
    """Say which arm of an experiment to ship, from a table of its users or totals.

    This is `pslb replay` for Python. The columns are found by their names and values, unless you
    name them. The test is taken as finished, unless you pass `ongoing=True` or its `duration`.
    Each keyword is a flag of that command, such as `max_gap="30%"` for `--max-gap 30%`.
    A duration may also be a `timedelta`, a time a `datetime`, and `guardrail` a dict of tolerances.

    Parameters
    ----------
    table
        A pandas, polars, Arrow or DuckDB table, a dict of columns, a list of records, or a path.
        A list of several is read as one log.
    {keywords}

    Returns
    -------
    A `Result`, with the `status`, `notes` on how the table was read, `to_frame()`, `plot()` and
    `report(path)`. With `by`, a mapping from each value of that column to its `Result`.

    Raises
    ------
    PslbError
        If the table or a keyword cannot be used. The message says what to change.

    Examples
    --------
    >>> totals = {"variant": ["old", "new"], "visitors": [6000, 6100], "conversions": [240, 366]}
    >>> conclusion = analyze(totals).status.conclusion
    >>> conclusion.action, conclusion.arm, round(conclusion.comparisons[0].lift, 2)
    ('ship', 'new', 0.5)

    """
    tables = as_tables(table)
    given = read_keywords(keywords)
    if not tables:
        raise InputError("analyze needs a table, or the path of one.")
    settings = replay_settings(tables, given)
    try:
        with blaming(settings.config):
            if settings.options.by is None:
                return _analyze_whole(tables, settings)
            return _analyze_each(tables, settings, settings.options.by)
    except Question as question:
        raise InputError(f"{question.problem} Try adding {_as_keywords(question.flags)}.") from None


def _analyze_whole(tables: list[Any], settings: ReplaySettings) -> Result:
    files = [Path(table).name for table in tables if isinstance(table, str | os.PathLike)]
    with ExitStack() as stack:
        analysis = Analysis(tables, settings.options, settings.declared, stack)
        return _run(analysis, ", ".join(files) or "table", tables[0], settings.report)


def _analyze_each(tables: list[Any], settings: ReplaySettings, by: str) -> Results:
    def run_part(number: int, value: str, analysis: Analysis) -> Result:
        report = settings.report and numbered(settings.report, number, value)
        return _run(analysis, f"{by} = {value}", tables[0], report)

    results, errors = {}, {}
    for value, found in each_part(tables, settings.options, settings.declared, run_part):
        if isinstance(found, Result):
            results[value] = found
        else:
            errors[value] = str(found)
    return Results(by, results, errors)


def _run(analysis: Analysis, title: str, table: Any, report: Path | None) -> Result:
    """Replay the events, keeping statuses along the way for the chart."""
    history = History()

    def on_batch(_: Batch) -> None:
        if analysis.engine.events >= history.due and (status := analysis.status()).events:
            history.add(status)

    run(analysis.source, analysis.engine, on_batch=on_batch)
    status = analysis.status()
    notes = list(analysis.notes)
    if analysis.log and (remedy := analysis.log.remedy(status)):
        notes.append(f"Try {_as_keywords(remedy)}.")
    from_polars = type(table).__module__.partition(".")[0] == "polars"
    result = Result(history.chart(status), notes, title, from_polars)
    if report is not None:
        result.report(report)
    return result


def _as_keywords(flags: Mapping[str, str]) -> str:
    """Write suggested flags as Python would, such as `running=False` for `--no-running`."""
    keywords = []
    for name, text in flags.items():
        if not text:
            keywords.append(f"{name.removeprefix('no_')}={not name.startswith('no_')}")
        elif name in KEYWORDS and KEYWORDS[name].alternatives == [float]:
            keywords.append(f"{name}={text}")
        else:
            keywords.append(f"{name}={text!r}")
    return ", ".join(keywords)

"""The command `pslb reproduce`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from . import options as o


def reproduce(
    quick: Annotated[
        bool, Option("--quick", help="Three trials at three values of epsilon.")
    ] = False,
    trials: Annotated[
        int | None, Option(min=2, max=1000, metavar="N", help="Runs for each row. [default: 20]")
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", file_okay=False, help="For the tables and plots.")
    ] = Path("pslb-reproduction"),
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Redo the paper's experiments, beside its published figures."""
    from ..tasks.parallel import started
    from ..tasks.reproduction.output import tables, write_files
    from ..tasks.reproduction.study import compare, published, run_methods
    from .output.console import ProgressBars, print_json, print_table, say, tell

    out.mkdir(parents=True, exist_ok=True)
    trials = trials or (3 if quick else 20)
    sources = published(quick)
    jobs = [partial(run_methods, sources, seed + trial) for trial in range(trials)]
    with ProgressBars() as bars, started(jobs) as results:
        rows = compare(sources, [next(results) for _ in bars.track(jobs, "Simulating")])
    write_files(rows, out)
    if as_json:
        print_json({"trials": trials, "rows": rows})
    else:
        for title, headings, cells in tables(rows):
            say(title, "bold")
            print_table(headings, cells, words=0)
            say()
    tell(f"Wrote results.csv, tables.md and plots.html to {out}.")

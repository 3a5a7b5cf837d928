"""Events to a decision."""

from statistics import fmean, median

from helpers import world
from pslb_adapters.tasks.reproduction.study import published
from pslb_stream.simulation.catalog import builtin, paper_epsilon

from ..report import table
from .runs import error_rate, ordinary, ours, repeat


def against_the_paper() -> None:
    """Print the default rules' events beside the published ones, on the paper's instance."""
    rows = []
    for source in published()[:12]:
        k = int(source["k"])
        trials = repeat(ours, builtin("paper").revised(epsilon=paper_epsilon(k)), 100)
        events, wrong = fmean(t.events for t in trials), sum(not t.correct for t in trials)
        figures = f"{source['events']:,.0f}", f"{events:,.0f}", f"{source['events'] / events:.1f}"
        rows.append([k, f"{paper_epsilon(k):.4f}", *figures, wrong])
    headings = ["k", "epsilon", "published events", "default rules", "times fewer", "wrong"]
    table("The paper's instance (means of 100 runs)", headings, rows)


def at_real_rates() -> None:
    """Print what the observed target costs beside an ordinary test, and what adapting saves."""
    ten = world(
        [(1, [0.060, 0.057, *[0.040] * 8])],
        epsilon=0.002,
        target="observed",
        declare={"max_length": None},
    )
    cases = [
        ("`flat`, ordinary test", ordinary, builtin("flat")),
        ("`flat`, pslb's observed target", ours, builtin("flat")),
        ("ten arms, G-optimal", ours, ten),
        ("ten arms, adaptive", ours, ten.revised(sampler="adaptive")),
    ]
    rows, before = [], 0.0
    for place, (name, method, scenario) in enumerate(cases):
        trials = repeat(method, scenario, 400)
        events = median(trial.events for trial in trials)
        ratio = f"{events / before:.2f}" if place % 2 else ""
        rows.append([name, f"{events:,.0f}", f"{events / 50_000:.1f}", ratio, error_rate(trials)])
        before = events
    headings = ["case", "median events", "days at 50,000", "times the row above", "wrong"]
    table("The observed target at real conversion rates (400 runs)", headings, rows)

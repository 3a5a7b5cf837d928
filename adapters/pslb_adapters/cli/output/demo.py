"""The demo in the terminal."""

from pslb_stream.support.times import spoken_days

from ...tasks.demo import Demo, starting_on_a_sale
from .console import print_table, say
from .status import print_status


def print_demo(demo: Demo) -> None:
    scenario, rates = starting_on_a_sale(), demo.many_runs
    runs = rates["pslb"]["runs"]
    day = scenario.experiment.events_per_day or 1
    say(
        f"A simulated shop tests a new checkout on {day:,.0f} visitors a day. The true conversion "
        "rates:"
    )
    say()
    labels = [
        f"{kind} ({share:.0%})"
        for kind, share in zip(("ordinary days", "sale days"), scenario.shares, strict=True)
    ]
    rows = zip(
        [*labels, "in the long run"],
        [*scenario.means, scenario.shares @ scenario.means],
        strict=True,
    )
    print_table(
        ["", *scenario.experiment.names],
        ([label, *(f"{m:.1%}" for m in means)] for label, means in rows),
    )
    say()
    say("The test happens to start on a sale day.")
    for who, trial in (("An ordinary sequential test", demo.ordinary), ("pslb", demo.pslb)):
        outcome, style = ("right", "bold green") if trial.correct else ("wrong", "bold red")
        say(
            f"{who} picks {trial.arm} after {spoken_days(trial.days or 0)}: the {outcome} arm.",
            style,
        )
    say()
    say("What pslb said a day later, when late events were in. It was not told of the sales:")
    say()
    print_status(demo.status)
    say()
    say(f"One run proves nothing. Over {runs:,} runs that start on any day:", "bold")
    print_table(
        ["", "wrong arm", "median time"],
        (
            [
                name,
                f"{r['wrong']} of {runs:,} ({r['wrong'] / runs:.1%})",
                spoken_days(r["median_days"]),
            ]
            for name, r in zip(("ordinary sequential test", "pslb"), rates.values(), strict=True)
        ),
    )
    say()
    say("Next: `pslb replay YOUR_LOG.csv`, or `pslb demo --serve` for the dashboard.", "dim")

"""The demo in the terminal."""

from pslb_stream.support.times import spoken_days

from ...tasks.demo import Demo, starting_on_a_sale
from .console import print_table, say
from .details import print_kinds_of_day
from .status import print_status


def print_demo(demo: Demo) -> None:
    """Tell the story: the shop's true rates, one run of each method, and then many."""
    _print_true_rates()
    say()
    say("The test happens to start on a sale day.")
    for who, trial in (("An ordinary sequential test", demo.ordinary), ("pslb", demo.pslb)):
        outcome, style = ("right", "bold green") if trial.correct else ("wrong", "bold red")
        say(
            f"{who} picks {trial.arm} after {spoken_days(trial.days or 0)}: the {outcome} arm.",
            style,
        )
    say()
    say("What pslb said a day later, when late data were in. It was not told of the sales:")
    say()
    print_status(demo.status)
    print_kinds_of_day(demo.status)
    say()
    _print_error_rates(demo)
    say()
    say("Next: `pslb replay YOUR_LOG.csv`, or `pslb demo --serve` for the dashboard.", "dim")


def _print_true_rates() -> None:
    shop = starting_on_a_sale()
    say(
        f"A simulated shop tests a new checkout on {shop.experiment.events_per_day:,.0f} visitors "
        "a day. The true conversion rates:"
    )
    say()
    kinds = zip(("ordinary days", "sale days"), shop.shares, shop.means, strict=True)
    rates = {f"{kind} ({share:.0%})": means for kind, share, means in kinds}
    rates["in the long run"] = shop.shares @ shop.means
    rows = ([label, *(f"{mean:.1%}" for mean in means)] for label, means in rates.items())
    print_table(["", *shop.experiment.names], rows)


def _print_error_rates(demo: Demo) -> None:
    ordinary, ours = demo.many_runs["ordinary"], demo.many_runs["pslb"]
    say(f"One run proves nothing. Over {ours.runs:,} runs that start on any day:", "bold")
    rows = (
        [name, f"{r.wrong} of {r.runs:,} ({r.wrong / r.runs:.1%})", spoken_days(r.median_days)]
        for name, r in (("ordinary sequential test", ordinary), ("pslb", ours))
    )
    print_table(["", "wrong arm", "median time"], rows)

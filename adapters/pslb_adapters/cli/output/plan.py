"""The forecast for an experiment without a duration, in the terminal."""

from pslb_stream.status import QUESTIONS

from ...tasks.plan import Json
from .console import print_table, say
from .power import print_log, wait_in_words


def print_plan(plan: Json, verbose: bool) -> None:
    """Print the waits for each lead, for each changed declaration, and in the file's own world."""
    per_day = plan["events_per_day"]
    headings = ["median users", "median time", "9 runs in 10"]
    if not per_day:
        headings.remove("median time")
    beside = [] if plan["target"] == "observed" else ["observed target"]
    traffic = f", at {per_day:,.0f} users a day" if per_day else ""
    say(f"Time to decide which arm is best {QUESTIONS[plan['target']]}", "bold")
    say(
        f"The other arms average {plan['baseline']:g} (--baseline){traffic}. {plan['trials']} runs "
        "for each row."
    )
    print_table(
        ["lead of the best arm", *headings, *beside],
        ([f"{row['gap']:g}", *_cells(row, per_day)] for row in plan["gaps"]),
    )
    if beside:
        say(f'The last column is the median for target = "observed": best {QUESTIONS["observed"]}.')
    say()
    say(f"With a lead of {plan['alternatives_gap']:g} and one declaration changed", "bold")
    print_table(
        ["change", *headings],
        ([row["change"], *_cells(row, per_day)] for row in plan["alternatives"]),
    )
    if plan["best_change"]:
        say(
            f"{plan['best_change']} would shorten it most. Declare it only if it is true of your "
            "case."
        )
    if instance := plan["known_instance"]:
        say()
        say("In the world of the [simulation] table", "bold")
        print_table(["", *headings, *beside], [["pslb", *_cells(instance, per_day)]])
    if instance and verbose:
        say(
            f"The paper's lower bound for a long-run decision is {instance['lower_bound']:,.0f} "
            f"events: {instance['noise_bound']:,.0f} for the noise (taken as Gaussian), and "
            f"{instance['segments']:.1f} spells. Its hardness terms, up to constants: "
            f"{instance['vector_term']:,.0f} events to learn the means, "
            f"{instance['distribution_term']:,.0f} to learn the shares, and "
            f"{instance['residual_term']:,.0f} for the rest."
        )
    if plan["log"] is not None:
        say()
        print_log(plan["log"], plan["metric"])
    say()
    say(
        "This test runs until its answer is proved. For an answer by a date, add "
        'duration = "4w" to its file, or try --duration 4w.'
    )
    say(" ".join(plan["notes"]), "dim")


def _cells(forecast: Json, per_day: float | None) -> list[str]:
    cells = [_wait(forecast, "median", None)]
    if per_day:
        cells.append(_wait(forecast, "median", per_day))
    cells.append(_wait(forecast, "slow", per_day))
    if forecast.get("observed"):
        cells.append(_wait(forecast["observed"], "median", per_day))
    return cells


def _wait(forecast: Json, run: str, per_day: float | None) -> str:
    """Return the wait of the "median" or the "slow" run, in days if the traffic is known."""
    events = forecast[f"{run}_events"]
    if events is None:
        limit = forecast["limit"]
        least = wait_in_words(limit / per_day) if per_day else f"{limit:,}"
        return f"over {least.removeprefix('over ')}"
    return wait_in_words(forecast[f"{run}_days"]) if per_day else f"{events:,}"

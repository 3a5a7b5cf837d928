"""The findings for rewards that never came or have stopped, which a live source also raises."""

from ..findings import Finding
from ..rules.data_quality import Silence


def no_rewards(silence: Silence, counted_as: str) -> Finding:
    """Word a silence that prevails. `counted_as` says what an event without a reward counts as."""
    if silence.signals:
        extent = f"For {silence.longest:,.0f} events in a row, every reward"
    else:
        extent = "Every reward"
    return Finding(
        "no_rewards",
        f"{extent} is {counted_as}, so the arms look alike whatever they do. Check that rewards "
        "are being reported.",
    )


def rewards_stopped(silence: Silence, arm: str | None = None) -> Finding:
    """Word a silence that is going on, on one `arm` or on all."""
    whose = "the" if arm is None else f"{arm}'s"
    effect = "the arms look more alike than they are" if arm is None else "it look worse"
    return Finding(
        "rewards_stopped",
        f"No reward has come for {whose} last {silence.run:,.0f} events, far longer than usual. "
        f"If they are being lost, that makes {effect}. Check that rewards are being reported.",
    )

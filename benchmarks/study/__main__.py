from ..report import main
from . import (
    by_a_date,
    calendar,
    changes,
    comparisons,
    errors,
    holds,
    learned,
    one_look,
    totals,
    tracking,
    waiting,
)

if __name__ == "__main__":
    main(
        {
            "by-a-date": by_a_date.worlds,
            "one-look": one_look.beside_tea_tasting,
            "small-samples": one_look.small_samples,
            "early-ends": by_a_date.early_ends,
            "days": calendar.days_to_decide,
            "calendar": calendar.under_attack,
            "warnings": calendar.warnings,
            "paper": waiting.against_the_paper,
            "rates": waiting.at_real_rates,
            "errors": errors.under_attack,
            "learned": learned.under_attack,
            "safe-gaps": learned.safe_gaps,
            "per-regime": errors.per_regime,
            "tracker": tracking.trackers,
            "correlated": tracking.correlated,
            "coverage": comparisons.coverage,
            "gates": comparisons.gates,
            "stops": comparisons.stops,
            "totals": totals.totals,
            "changes": changes.changes,
            "healthy": holds.healthy,
            "broken": holds.broken,
        }
    )

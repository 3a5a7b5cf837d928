"""From the data of one look to what should be done.

The data are usually read as they are. Two things make that misleading, and get another reading:
weekdays in an unusual mix, and an effect that has grown since the test began.
"""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from ..design import Design
from ..design.plan import stage_of
from ..support.arrays import Flags, rounded
from .candidate import Strictness
from .judgement import Judgement, Part
from .reading import Reading
from .sample import Sample

# An effect has grown if its slope is this many standard errors, or if the first stage lies this
# many below the rest.
_RISING_SLOPE, _POOR_START = 3.0, 4.0
# A poor first stage is put down to one period if that accounts for this part of its shortfall.
_ONE_BAD_PERIOD = 0.6
# Slots whose shares are all within this part of the usual ones are in the usual mix.
_USUAL_MIX = 0.02
# Reweighting is costly if it multiplies the variance by over this, as when a ramp has left some
# slots very thin.
_COSTLY = 1.3
# The chance of reweighting the slots needlessly, and the smaller one where that is costly.
_NEEDLESS, _NEEDLESS_IF_COSTLY = 0.1, 0.002


def judge(design: Design, samples: Sequence[Sample], strictness: Strictness) -> Judgement:
    """Judge a sample of each metric, with the main one first."""
    plain = Reading(design, samples, strictness, _stage(design, samples[0]))
    balanced = _with_usual_slots(plain)
    reading = whole_test = balanced or plain
    judgement = reading.judgement()
    later_parts = () if strictness.early else (_after_poor_start, _last_stage_of_rise)
    part: Part = "all"
    for later_part in later_parts:
        if judgement.result != "better" and (later := later_part(reading)):
            of_later = later.judgement()
            # Only the arm that has grown has earned this second chance.
            if of_later.subject == design.names[later.rivals[0]] and of_later.result != "fading":
                reading, judgement = later, of_later
                part = "after first stage" if later.history is None else "last stage"
    return msgspec.structs.replace(
        judgement,
        part=part,
        balanced=balanced is not None,
        overall=None if part == "all" else _difference(whole_test, judgement),
        lately=_difference(_last_stage(reading), judgement)
        if judgement.ahead is not None
        else None,
        one_value_dominates=samples[0].one_value_dominates,
        missing_slots=samples[0].periods.missing_slots,
    )


def _stage(design: Design, main: Sample) -> int:
    if design.plan is not None:
        return design.plan.stage
    numbers = main.series.numbers
    return stage_of(int(np.ptp(numbers)) + 1 if len(numbers) else 1, main.series.cycle)


def _with_usual_slots(reading: Reading) -> Reading | None:
    """Reweight the slots to a whole cycle, if they are in another mix and their gaps differ."""
    main, reference = reading.main, reading.reference
    if reference is None or not all(sample.is_all_periods for sample in reading.samples):
        return None
    factors = main.periods.balancing_factors()
    if np.allclose(factors, 1, atol=_USUAL_MIX):
        return None
    is_costly = np.average(factors**2, weights=main.periods.sizes) > _COSTLY
    chance = (_NEEDLESS_IF_COSTLY if is_costly else _NEEDLESS) / len(reading.rivals)
    all_gaps = filter(None, (main.gaps(arm, reference) for arm in reading.rivals))
    if not any(replace(gaps, slots=main.series.slots).slots_differ(chance) for gaps in all_gaps):
        return None
    samples = [Sample.of_periods(s.metric, s.periods.weighted(factors)) for s in reading.samples]
    return replace(reading, samples=samples)


def _after_poor_start(reading: Reading) -> Reading | None:
    """Leave out the first stage, if the arm that is best after it did far worse in it."""
    main = reading.main
    if not (main.has_periods and main.is_all_periods):
        return None
    is_first = main.periods.numbers < main.series.numbers[0] + reading.stage
    first, rest = _part(reading, is_first), _part(reading, ~is_first)
    pair = _riser(reading, rest)
    if pair is None or not rest.main.series.has_repeats or not set(pair) <= set(first.ranking):
        return None
    before, after = first.contrast(*pair), rest.contrast(*pair)
    error = np.sqrt(after.swings.inflation * (before.variance + after.variance))
    rise = main.metric.sign * (after.gap - before.gap)
    return rest if rise > _POOR_START * error and _began_badly(first, rest, pair) else None


def _began_badly(first: Reading, rest: Reading, pair: tuple[int, int]) -> bool:
    """Return whether the first stage was poor at its very start, or else over several periods.

    One bad period among good ones, such as a sale, may come again and must not be left out.
    """
    opening, later = first.main.gaps(*pair), rest.main.gaps(*pair)
    if opening is None or later is None:
        return True
    shortfalls = opening.weights * (later.weights @ later.gaps - opening.gaps)
    worst = int(shortfalls.argmax())
    return worst == 0 or bool(shortfalls[worst] < _ONE_BAD_PERIOD * shortfalls.sum())


def _last_stage_of_rise(reading: Reading) -> Reading | None:
    """Keep only the last stage, if the arm that is best in it has been rising throughout."""
    if not reading.main.has_periods:
        return None
    last = _last_stage(reading)
    pair = _riser(reading, last)
    if pair is None or last.main.counts.sum() == reading.main.counts.sum():
        return None
    trend = last.trend(*pair)
    return last if trend and trend.slope > _RISING_SLOPE * trend.slope_error else None


def _last_stage(reading: Reading) -> Reading:
    main = reading.main
    is_last = main.periods.numbers > main.series.numbers[-1] - reading.stage
    return replace(_part(reading, is_last), history=main)


def _part(reading: Reading, periods: Flags) -> Reading:
    """Return the reading with only these periods of the main metric. Any harm still counts."""
    main, *others = reading.samples
    part = Sample.of_periods(main.metric, main.periods.only(periods))
    return replace(reading, samples=[part, *others])


def _riser(whole: Reading, later: Reading) -> tuple[int, int] | None:
    """Return the best arm of a later part, and the arm that it must have gained on.

    That is the control. Without one it is the arm that leads overall, or else the runner-up.
    """
    if later.reference is None or whole.reference is None:
        return None
    best, leader = later.rivals[0], whole.ranking[0]
    has_overtaken = whole.design.control is None and leader != best and leader in later.ranking
    return best, leader if has_overtaken else later.reference


def _difference(reading: Reading, judgement: Judgement) -> float | None:
    """Return the difference of the judgement's two arms in another reading, if both have events."""
    names, main = reading.design.names, reading.main
    subject, against = (names.index(name or "") for name in (judgement.subject, judgement.against))
    difference = main.metric.sign * float(main.values[subject] - main.values[against])
    return None if np.isnan(difference) else rounded(difference)

"""What names suggest: which arm is the control, and whether lower values are better."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

# Patterns for a control's words, in order of preference.
_USUAL = (
    r"control|ctrl|ctl|kontrolle?",
    r"(.* )?(control|ctrl)( .*)?",
    r"(.* )?(baseline|original|stable|holdout|default|old|current|existing|champion|placebo)( .*)?",
    r"off|false|disabled",
)
# Failing those: where all the arms are named in one of these forms, the control is the first.
_FIRST_OF = ((r"((variant|variation|group|version|arm) )?[a-z]", "a"), (r"[01]", "0"))
_BAD = re.compile(
    r"err(or(s|ed)?|s)?|exceptions?|fail\w*|faults?|crash\w*|defects?|timeouts?|retr(y|ies)|5xx|4xx"
    r"|ooms?|returned|returns|bounce[sd]?|churn\w*|refund\w*|cancel\w*|unsubscri\w*|unsubs?|uninstall\w*|complain\w*"
    r"|abandon\w*|chargebacks?|fraud\w*|spam|dropped|drop(outs?|offs?)|attrition|loss(es)?|regret"
    r"|costs?|cp[acm]|cac|\w*latenc(y|ies)|duration|elapsed|delay\w*|lag|wait\w*|slow\w*|took|runtime"
    r"|ttfb|tti|lcp|fcp|inp|cls|rtt|p(50|9[059]9?)|ms|msec|millis(econds)?|micros|nanos"
    r"|\w*(fehler|dauer)\w*|(lade|antwort|warte)zeit|latenz|kosten|erreurs?|durée|errores|latencia"
    r"|(response|resp|load|loading|render|run|request|processing|exec|execution|query|down)times?"
)
# "session_duration" and "watch_ms" measure interest, and "crash_free" the lack of a fault.
_ENGAGED = re.compile(
    r"session|visit|watch|view|dwell|play|listen|read(ing)?|engage(ment|d)|spent|site|stay"
)
_TIMES = re.compile(r"duration|elapsed|ms|msec|millis(econds)?")
_GOOD = re.compile(
    r"revenue|sales?|spen[dt]|orders?|purchase\w*|conver\w+|click\w*|ctr|visits?|sign(up|ups|ed)?|ok"
    r"|success\w*|retain\w*|retention|engage\w*|profit|margin|gmv|aov|throughput|uptime|rating|nps"
)
_NEGATIONS = {"no", "not", "non", "free", "without", "never", "saved", "savings", "avoided"}


def words(name: str) -> list[str]:
    """Return the words of a name in lower case, however they are joined.

    >>> words("# of HTTPErrors_p95")
    ['of', 'http', 'errors', 'p95']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", spaced).casefold())


def usual_control(names: Sequence[str]) -> str | None:
    """Return the arm that is named like a control, if exactly one fits best.

    >>> [usual_control(n) for n in (["B", "A"], ["new_page", "old_page"], ["red", "blue"])]
    ['A', 'old_page', None]
    """
    plain = {name: " ".join(words(name)) for name in names}
    patterns = [*_USUAL]
    for form, first in _FIRST_OF:
        if all(re.fullmatch(form, text) for text in plain.values()):
            patterns.append(f"(.* )?{first}")
    for pattern in patterns:
        if found := [name for name, text in plain.items() if re.fullmatch(pattern, text)]:
            return found[0] if len(found) == 1 else None
    return None


def lower_is_better(column: str) -> bool:
    """Return whether the name speaks of faults, losses, costs or waiting.

    >>> [lower_is_better(name) for name in ("responseTime", "is_error", "crash_free", "terror")]
    [True, True, False, False]
    """
    parts = words(column)
    pairs = [one + other for one, other in pairwise(parts)]
    found = [word for word in (*parts, *pairs) if _BAD.fullmatch(word)]
    if any(map(_ENGAGED.fullmatch, parts)):
        found = [word for word in found if not _TIMES.fullmatch(word)]
    # As a last resort, the two words that need no space around them.
    bad = bool(found) or bool(re.search("latency|cost(?!um)", column, re.IGNORECASE))
    return bad and not _NEGATIONS & set(parts)


def has_plain_direction(column: str) -> bool:
    """Return whether the name says either way which is better."""
    return lower_is_better(column) or any(map(_GOOD.fullmatch, words(column)))

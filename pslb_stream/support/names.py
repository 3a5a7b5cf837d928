"""The words in a name, and which of the arms' names is usual for a control."""

import re
import unicodedata
from collections.abc import Sequence

# Patterns for a control's words, in order of preference.
_USUAL = (
    r"control|ctrl|ctl|kontrolle?",
    r"(.* )?(control|ctrl)( .*)?",
    r"(.* )?(baseline|original|stable|holdout|default|old|current|existing|champion|placebo)( .*)?",
    r"off|false|disabled",
)
# Failing those: where all the arms are named in one of these forms, the control is the first.
_FIRST_OF = ((r"((variant|variation|group|version|arm) )?[a-z]", "a"), (r"[01]", "0"))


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

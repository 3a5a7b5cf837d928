"""The rows that could not be used: counted, quoted and, if asked, written out."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TextIO

from scipy.special import bdtrc

from pslb_stream.diagnostics.causes import causes_in_words
from pslb_stream.findings import Finding
from pslb_stream.spec.experiment import MAX_ARMS
from pslb_stream.support.config import MAX_NAME

from ..errors import InputError
from ..formats.csv_log import csv_line
from ..ingest.names import fold

_EXAMPLES = 3
_LONGEST_QUOTE = 120
_HINTS = {
    "missing_reward": " If a blank reward means 0, pass --missing-reward 0.",
    "bad_time": " --time none keeps the order of the file instead.",
}
# Bad rows fall on one arm if they are this share of its rows, and less likely than this by chance.
_UNEVEN_SHARE = 0.002
_UNEVEN_CHANCE = 1e-3
# A column of ids that was taken for the arms must not fill the memory.
_MOST_ARMS_FOLLOWED = 4 * MAX_ARMS


class BadRows:
    """Counts bad rows by cause. Under `strict` the first is an error, and `out` gets them all."""

    def __init__(self, strict: bool, out: TextIO | None, several_files: bool) -> None:
        self.counts: Counter[str] = Counter()
        self.first_row = ""
        self._strict = strict
        self._out = out
        self._several_files = several_files
        self._example_lines: dict[str, list[str]] = defaultdict(list)
        # Both go by an arm's folded name.
        self._rows_by_arm: Counter[str] = Counter()
        self._lost_events_by_arm: Counter[str] = Counter()
        self._unknown_arms: Counter[str] = Counter()
        if out:
            out.write(csv_line(["file", "line", "cause", "row"]))

    def add(self, file: str, line: int, cause: str, text: str) -> None:
        if self._strict and cause not in ("duplicate", "placeholder_arm"):
            raise InputError(
                f"{file}, line {line}: {cause.replace('_', ' ')} in {text[:_LONGEST_QUOTE]!r}. "
                "Correct the row, or leave out --strict to skip such rows."
            )
        self.counts[cause] += 1
        self.first_row = self.first_row or text[:_LONGEST_QUOTE]
        if len(self._example_lines[cause]) < _EXAMPLES:
            self._example_lines[cause].append(
                f"{file}:{line}" if self._several_files else f"{line}"
            )
        if self._out:
            self._out.write(csv_line([file, line, cause, text]))

    def blame(self, arm: str) -> None:
        """Count a bad row against the arm that it names."""
        self._rows_by_arm[fold(arm)[:MAX_NAME]] += 1

    def count_unknown_arm(self, arm: str) -> None:
        """Count a row whose arm is not one of the experiment's, as long as there is room."""
        name = arm[:MAX_NAME]
        if name in self._unknown_arms or len(self._unknown_arms) < _MOST_ARMS_FOLLOWED:
            self._unknown_arms[name] += 1

    @property
    def unknown_arms(self) -> str:
        """The commonest names of arms that the experiment does not have, quoted, or else ""."""
        names = [f"{name!r:.80}" for name, _ in self._unknown_arms.most_common(_EXAMPLES)]
        return ", ".join(names if len(self._unknown_arms) <= _EXAMPLES else [*names, "..."])

    def count_lost_event(self, arm: str) -> bool:
        """Count an event that an arm has lost. Return whether there is room to follow that arm."""
        lost, name = self._lost_events_by_arm, fold(arm)
        has_room = name in lost or len(lost) < _MOST_ARMS_FOLLOWED
        if has_room:
            lost[name] += 1
        return has_room

    def describe(self) -> str:
        """Return text such as "5 with a bad time (line 2, 7, 9, ...); 1 with no arm (line 4)"."""
        parts = []
        for cause, count in self.counts.most_common():
            lines = self._example_lines[cause]
            if lines and count > _EXAMPLES:
                lines = [*lines, "..."]
            where = f" (line {', '.join(lines)})" if lines else ""
            parts.append(causes_in_words({cause: count}) + where)
        return "; ".join(parts)

    def listing(self) -> Iterator[Finding]:
        """Yield the note that lists the bad rows, if there are any."""
        if self.counts:
            hints = "".join(hint for cause, hint in _HINTS.items() if cause in self.counts)
            if self.unknown_arms:
                hints += f" Not among the experiment's arms: {self.unknown_arms}."
            message = f"Rows left out: {self.describe()}. --bad-rows FILE lists them all.{hints}"
            yield Finding("bad_rows", message)

    def check_vanished_arms(self, names: Sequence[str], events: int) -> Iterator[Finding]:
        """Hold the answer for an arm that is not compared because none of its rows was usable."""
        known = set(map(fold, names))
        least = max(20, events / len(names) / 10)
        for arm, rows in self._lost_events_by_arm.items():
            if arm not in known and rows >= least:
                yield Finding(
                    "lost_rewards",
                    f"All {rows:,} rows of the arm {arm!r:.80} were left out, so it is not "
                    f"compared. Fix their cause: {self.describe()}.",
                )

    def check_evenness(self, good_rows: Mapping[str, int]) -> Iterator[Finding]:
        """Doubt the answer if the bad rows fall mostly on one arm."""
        bad_rows = {arm: self._rows_by_arm[fold(arm)] for arm in good_rows}
        all_bad = sum(bad_rows.values())
        all_rows = sum(good_rows.values()) + all_bad
        for arm, bad in bad_rows.items():
            own_rows = good_rows[arm] + bad
            if bad <= _UNEVEN_SHARE * own_rows:
                continue
            chance = bdtrc(bad - 1, all_bad, own_rows / all_rows)
            if chance < _UNEVEN_CHANCE / len(bad_rows):
                yield Finding(
                    "uneven_rejections",
                    f"The bad rows fall mostly on {arm}: {bad:,} of {all_bad:,}, which is "
                    f"{bad / own_rows:.1%} of its rows. The answer is in doubt until you know why.",
                )
                return

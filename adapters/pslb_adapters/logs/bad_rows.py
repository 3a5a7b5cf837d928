"""The rows that could not be used: counted, quoted and, if asked, written out."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TextIO

from scipy.special import bdtrc

from pslb_stream import Experiment
from pslb_stream.diagnostics.losses import Losses
from pslb_stream.status import Notice

from ..errors import InputError
from ..formats.csv_log import csv_line
from .arms import fold

_EXAMPLES = 3
_HINTS = {
    "missing_reward": " If a blank reward means 0, pass --missing-reward 0.",
    "bad_time": " --time none keeps the order of the file instead.",
}
_UNEVEN_CHANCE, _UNEVEN_SHARE = 1e-3, 0.002


class BadRows:
    def __init__(self, strict: bool, out: TextIO | None, several_files: bool) -> None:
        self.counts: Counter[str] = Counter()
        # Units, where `counts` are rows.
        self.left_out: Counter[str] = Counter()
        self.first = ""
        self.by_arm: Counter[str] = Counter()
        # By the metric's place, and the arm's folded name.
        self.losses: dict[int, Losses] = defaultdict(Losses)
        self._strict, self._out, self._several_files = strict, out, several_files
        self._examples: dict[str, list[str]] = defaultdict(list)
        if out:
            out.write(csv_line(["file", "line", "cause", "row"]))

    def add(self, file: str, line: int, cause: str, text: str) -> None:
        if self._strict and cause not in ("duplicate", "placeholder_arm"):
            raise InputError(
                f"{file}, line {line}: {cause.replace('_', ' ')} in {text[:120]!r}. "
                "Correct the row, or leave out --strict to skip such rows."
            )
        self.counts[cause] += 1
        self.first = self.first or text[:120]
        if len(self._examples[cause]) < _EXAMPLES:
            self._examples[cause].append(f"{file}:{line}" if self._several_files else str(line))
        if self._out:
            self._out.write(csv_line([file, line, cause, text]))

    def describe(self) -> str:
        return "; ".join(
            f"{count:,} {cause}"
            + f" (line {', '.join(self._examples[cause])}{', ...' * (count > _EXAMPLES)})"
            * bool(self._examples[cause])
            for cause, count in self.counts.most_common()
        )

    def notices(self) -> Iterator[Notice]:
        if self.counts:
            hints = "".join(hint for cause, hint in _HINTS.items() if cause in self.counts)
            message = f"Rows left out: {self.describe()}. --bad-rows FILE lists them all.{hints}"
            yield Notice("bad_rows", message)

    def lost(self, experiment: Experiment) -> dict[str, Losses]:
        def named(arms: dict[str, list[float]]) -> Losses:
            return Losses({n: arms[fold(n)] for n in experiment.names if fold(n) in arms})

        metrics = enumerate([experiment.metric, *experiment.metrics])
        return {metric: named(self.losses[place].arms) for place, metric in metrics}

    def vanished(self, names: Sequence[str], events: int) -> Iterator[Notice]:
        """An arm none of whose rows could be used is missing from the comparison altogether."""
        known, least = set(map(fold, names)), max(20, events / len(names) / 10)
        for arm, row in self.losses[0].arms.items():
            if arm not in known and (rows := int(row[0] + row[1])) >= least:
                yield Notice(
                    "lost_rewards",
                    f"All {rows:,} rows of the arm {arm!r:.80} were left out, so it is not "
                    f"compared. Fix their cause: {self.describe()}.",
                )

    def uneven(self, good: Mapping[str, int]) -> Iterator[Notice]:
        """`good` counts the usable rows of each arm."""
        bad = {arm: self.by_arm[fold(arm)] for arm in good}
        total, rows = sum(bad.values()), sum(good.values()) + sum(bad.values())
        for arm, count in bad.items():
            own = good[arm] + count
            if count > _UNEVEN_SHARE * own and bdtrc(
                count - 1, total, own / rows
            ) < _UNEVEN_CHANCE / len(bad):
                yield Notice(
                    "uneven_rejections",
                    f"The bad rows fall mostly on {arm}: {count:,} of {total:,}, which is "
                    f"{count / own:.1%} of its rows. The answer is in doubt until you know why.",
                )
                return

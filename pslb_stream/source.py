"""Where events come from, and the one loop that moves them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Protocol

from numpy.typing import ArrayLike

from .engine import Engine


@dataclass(frozen=True)
class Batch:
    """Valid events in stream order, in the form that `Engine.observe_many` takes.

    `position` is a JSON value that tells the source where to resume after this batch. A source
    that knows that no event before some time will follow says so with `complete_until`.
    A source of `totals` leaves the arms and rewards empty. `final` says that the stream has ended.
    """

    arms: ArrayLike
    rewards: ArrayLike
    propensities: ArrayLike | None = None
    position: Any = None
    times: ArrayLike | Sequence[date] | None = None
    complete_until: float | date | None = None
    metrics: Mapping[str, ArrayLike] | None = None
    totals: Sequence[Mapping[str, Any]] = ()
    final: bool = False


class Source(Protocol):
    """Anything that yields events."""

    def batches(self, position: Any = None) -> Iterator[Batch]:
        """The batches after `position`, or all of them."""


def run(
    source: Source,
    engine: Engine,
    *,
    position: Any = None,
    until_decided: bool = False,
    on_batch: Callable[[Batch], object] | None = None,
) -> Any:
    """Feed `engine` until `source` ends, and return the position to resume from.

    >>> from pslb_stream import Experiment
    >>> class Pair:
    ...     def batches(self, position=None):
    ...         yield Batch(["a", "b"], [0, 1], position=2)
    >>> engine = Engine(Experiment.from_dict({"arms": ["a", "b"], "epsilon": 0.1}))
    >>> run(Pair(), engine), engine.events
    (2, 2)
    """
    for batch in source.batches(position):
        engine.observe_many(
            batch.arms, batch.rewards, batch.propensities, batch.times, batch.metrics
        )
        if batch.totals:
            engine.observe_totals(batch.totals)
        if batch.complete_until is not None:
            engine.complete_until(batch.complete_until)
        if batch.final:
            engine.finish()
        position = batch.position
        if on_batch is not None:
            on_batch(batch)
        if until_decided and (engine.decision is not None or engine.held):
            break
    return position

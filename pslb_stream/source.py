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

    Parameters
    ----------
    arms
        Each event's arm, by name or by index. A source of totals leaves this empty.
    rewards
        Each event's value of the main metric. A source of totals leaves this empty.
    propensities
        The probability with which each arm was drawn. By default, the engine's allocation.
    position
        A JSON value that tells the source where to resume after this batch.
    times
        When each arm was assigned, in Unix seconds or as datetimes. A calendar needs them.
    complete_until
        A time before which no further event will come, if the source knows one.
    metrics
        A column for each table under `[metrics]`, by name.
    totals
        Events that are known only by their sums, as `Engine.observe_totals` takes them.
    final
        Whether the stream ends with this batch, so that `run` calls `Engine.finish`.

    Examples
    --------
    >>> Batch(["a", "b"], [0, 1], metrics={"refunded": [0, 0]}, position=2).position
    2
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
    """Anything that yields batches of events. It needs only the one method, and no base class.

    Examples
    --------
    >>> class Rows:
    ...     def __init__(self, rows):
    ...         self.rows = rows
    ...     def batches(self, position=None):
    ...         for number in range(position or 0, len(self.rows)):
    ...             arm, reward = self.rows[number]
    ...             yield Batch([arm], [reward], position=number + 1)
    >>> [batch.arms for batch in Rows([("a", 0), ("b", 1)]).batches(position=1)]
    [['b']]
    """

    def batches(self, position: Any = None) -> Iterator[Batch]:
        """Yield the batches after the one that had this `position`, or all of them."""


def run(
    source: Source,
    engine: Engine,
    *,
    position: Any = None,
    until_decided: bool = False,
    on_batch: Callable[[Batch], object] | None = None,
) -> Any:
    """Feed `engine` until `source` ends, and return the position to resume from.

    Parameters
    ----------
    source
        Where the events come from.
    engine
        What they go to.
    position
        What an earlier call returned, to go on from there.
    until_decided
        Whether to stop after the batch in which the rules reach a decision, even a held one.
    on_batch
        Is called with each batch, once the engine has had it.

    Examples
    --------
    >>> import numpy as np
    >>> from pslb_stream import Experiment
    >>> class Visitors:
    ...     def batches(self, position=None):
    ...         for day in range(position or 0, 30):
    ...             random = np.random.default_rng(day)
    ...             arms = random.integers(2, size=1000)
    ...             converted = random.random(1000) < np.where(arms, 0.15, 0.10)
    ...             yield Batch(arms, converted, position=day + 1)
    >>> keys = {"arms": ["a", "b"], "epsilon": 0.01, "target": "observed"}
    >>> engine = Engine(Experiment.from_dict(keys))
    >>> day = run(Visitors(), engine, until_decided=True)
    >>> day, engine.decision.arm
    (2, 'b')
    >>> run(Visitors(), engine, position=day), engine.events
    (30, 30000)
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

"""Rows that sum up many events, and lists of orders without the visitors who bought nothing."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pslb_stream.status import Notice
from pslb_stream.support.direction import lower_is_better

from ...errors import as_flags
from ..roles.count_columns import counts_events
from ..sample import Column
from ..survey import Survey

_ORDERS = {"order", "transaction", "txn", "invoice", "receipt", "purchase", "booking", "payment",
           "orderid", "transactionid", "sale", "checkout", "bestellung", "bestellnr",
           "bestellnummer", "pedido", "commande"}  # fmt: skip
_KEYS = {"id", "number", "no", "nr", "num", "ref", "reference", "key", "orderid", "transactionid"}
_MONEY = {"revenue", "amount", "spend", "spent", "sales", "gmv", "total", "value", "price"}
_SUCCESSES = {"converted", "conversion", "purchase", "purchased", "click", "clicked", "ordered"}
_ENOUGH = 20


def totals(
    arm: Column, reward: Column, others: Sequence[Column], survey: Survey
) -> Iterator[tuple[Notice, dict[str, str]]]:
    """A warning, and the flags that would read the rows as totals."""
    if survey.binary or any(column.names_people for column in others):
        return
    sizes = next((c.name for c in others if counts_events(c, arm, reward)), None)
    if sizes is not None:
        sign = f"The column {sizes!r} suggests that each row sums up many events"
    elif survey.one_row_each:
        sign = "Each arm has one row at each time, which suggests that a row sums up many events"
    else:
        return
    remedy = {} if sizes is None else {"count": sizes}
    advice = as_flags(remedy) or "--count with a column of each row's visitors"
    message = f"{sign}. Arms with more traffic would then look better. If so, pass {advice}. "
    message += "If each row is one unit, pass --count none."
    yield Notice("looks_like_totals", message), remedy


def _names_orders(column: Column) -> bool:
    named = column.words & _ORDERS and (column.words & _KEYS or len(column.words) == 1)
    return bool(named) or all(re.fullmatch(r"#\d+", value) for value in column.values)


def missing_zeros(reward: Column, others: Sequence[Column], survey: Survey) -> Iterator[Notice]:
    # A few orders are free, or refunded.
    if (
        (np.nan_to_num(reward.numbers) <= 0).mean() > 0.05
        or survey.events < _ENOUGH
        or lower_is_better(reward.name)
    ):
        return
    named = filter(_names_orders, others)
    orders = next((c.name for c in named if 2 * len(c.filled) > len(c.places)), None)
    if orders is None and reward.words & _ORDERS and reward.words & _MONEY and survey.low > 0:
        orders = reward.name
    if orders is not None:
        sign = f"The column {orders!r} suggests that the log lists only orders"
    elif survey.low == survey.high == 1 and reward.words & _SUCCESSES:
        sign = "Every reward is 1, so the log seems to list only successes"
    else:
        return
    yield Notice(
        "missing_zeros",
        f"{sign}. Those who bought nothing are missing, so an arm that sells more often can look "
        "worse. Give the table of all visitors, or of their number in each arm, as a second file.",
    )

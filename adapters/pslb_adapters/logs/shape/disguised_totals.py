"""Rows that sum up many events, and lists of orders without the visitors who bought nothing."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pslb_stream.findings import Finding
from pslb_stream.support.names import lower_is_better

from ...errors import as_flags
from ..names import word_set
from ..sample import ColumnSample
from ..survey import Survey

_ORDER_WORDS = word_set(
    "order transaction txn invoice receipt purchase booking payment orderid transactionid sale "
    "checkout bestellung bestellnr bestellnummer pedido commande"
)
_KEY_WORDS = word_set("id number no nr num ref reference key orderid transactionid")
_MONEY_WORDS = word_set("revenue amount spend spent sales gmv total value price")
_SUCCESS_WORDS = word_set("converted conversion purchase purchased click clicked ordered")
_LEAST_EVENTS = 20


def check_for_totals(
    count_column: str | None, others: Sequence[ColumnSample], survey: Survey
) -> Iterator[Finding]:
    """Hold the answer if rows that are read as events seem to be totals.

    `count_column` is one that seems to say how many events each row sums up.
    """
    if survey.binary or any(column.names_people for column in others):
        return
    if count_column is not None:
        sign = f"The column {count_column!r} suggests that each row sums up many users"
        advice = as_flags({"count": count_column})
    elif survey.one_row_each:
        sign = "Each arm has one row at each time, which suggests that a row sums up many users"
        advice = "--count with a column of each row's visitors"
    else:
        return
    yield Finding(
        "looks_like_totals",
        f"{sign}. Arms with more traffic would then look better. If so, pass {advice}. "
        "If each row is one user, pass --count none.",
        "hold",
    )


def check_for_missing_zeros(
    reward: ColumnSample, others: Sequence[ColumnSample], survey: Survey
) -> Iterator[Finding]:
    """Hold the answer if the log seems to list only the visitors who bought something."""
    # Even a list of orders has a few that are free, or refunded.
    has_zeros = (np.nan_to_num(reward.numbers) <= 0).mean() > 0.05
    if has_zeros or survey.events < _LEAST_EVENTS or lower_is_better(reward.name):
        return
    orders = next((column.name for column in others if _identifies_orders(column)), None)
    order_value = reward.words & _ORDER_WORDS and reward.words & _MONEY_WORDS
    if orders is None and order_value and survey.low > 0:
        orders = reward.name
    if orders is not None:
        sign = f"The column {orders!r} suggests that the log lists only orders"
    elif survey.low == survey.high == 1 and reward.words & _SUCCESS_WORDS:
        sign = "Every reward is 1, so the log seems to list only successes"
    else:
        return
    yield Finding(
        "missing_zeros",
        f"{sign}. Those who bought nothing are missing, so an arm that sells more often can look "
        "worse. Give the table of all visitors, or of their number in each arm, as a second file.",
        "hold",
    )


def _identifies_orders(column: ColumnSample) -> bool:
    """Return whether most rows have their own value, named like "order_id" or written "#1001"."""
    named = column.words & _ORDER_WORDS and (column.words & _KEY_WORDS or len(column.words) == 1)
    numbered = all(re.fullmatch(r"#\d+", value) for value in column.values)
    return bool(named or numbered) and 2 * len(column.filled) > column.row_count

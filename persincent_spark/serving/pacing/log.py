"""A ledger as a table: the columns of an allocation, and a wide table of everyone's options."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from persincent_spark.serving.files import rule_from
from persincent_spark.serving.pacing import ledger
from persincent_spark.serving.rule import Rule
from persincent_spark.tables.readers.base import Source, mixed_text

_TYPES = {
    "decision": pa.int64(),
    "individual": None,
    "arrival": pa.float64(),
    **dict.fromkeys(("default_alternative", "alternative"), pa.string()),
    **dict.fromkeys(("incentive", "gain", "redemption"), pa.float64()),
    **dict.fromkeys(("holdout", "on_plan"), pa.bool_()),
    **dict.fromkeys(("propensity", "paid"), pa.float64()),
}
_STEMS = ("cost", "benefit", "redemption")  # of an option's values, in their order


class LedgerLog(NamedTuple):
    """All the decisions of a ledger, as they stood at one moment."""

    rule: Rule
    decisions: pa.Table  # with what the policy needed to know of each individual
    options: Mapping[str, pa.Array]  # such as `cost_5off`; empty where she could not have had it

    @property
    def table(self) -> pa.Table:
        own = self.decisions
        return pa.table([*own.columns, *self.options.values()], [*own.column_names, *self.options])


def is_ledger_table(source: Source) -> bool:
    """Whether it has the columns of a `LedgerLog`, whatever was joined to them."""
    return {"decision", "arrival", "default_alternative", "on_plan"} <= set(source.headers)


def read_log(path: str) -> LedgerLog:
    """It keeps no service waiting."""
    rule = rule_from(ledger.document_of(path)["policy"], f"the policy of {path}")
    with ledger.reading(path) as connection:
        query = f"SELECT {', '.join(_TYPES)}, options, columns FROM decisions ORDER BY decision"
        rows = connection.execute(query).fetchall()
    columns = {}
    for at, (name, kind) in enumerate(_TYPES.items()):
        values = [row[at] for row in rows]
        columns[name] = _column(values) if kind is None else _column(values).cast(kind)
    if not rule.has_redemption:
        del columns["redemption"]

    options = [json.loads(row[-2]) for row in rows]
    names = sorted({name for own in options for name in own})
    wide = {
        f"{stem}_{name}": pa.array(
            [own[name][at] if name in own else None for own in options], "f8"
        )
        for at, stem in enumerate(_STEMS if rule.has_redemption else _STEMS[:2])
        for name in names
    }
    known = [json.loads(row[-1]) for row in rows]
    for column in sorted({name for own in known for name in own} - columns.keys()):
        values = [own.get(column) for own in known]
        if not any(isinstance(each, dict) for each in values):
            columns[column] = _column(values)
            continue
        for name in names:
            own = [each.get(name) if isinstance(each, dict) else each for each in values]
            wide[f"{column}_{name}"] = _column(own)
    return LedgerLog(rule, pa.table(columns), wide)


def _column(values: Sequence[Any]) -> pa.Array:
    """As text, if they are of several types."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return mixed_text(values, numeric=False)

"""Checking `changes/` against the allocation. Only checksums can vouch for the previous offers."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.changes import count_changes
from persincent_spark.allocation.exact_totals import is_paid
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.segments import Bools

_DUE, _IS_PAID = "due:", "\0is paid"
_OWN = ("previous_alternative", "previous_incentive", "change")


def check_changes(
    changes: Frame, allocation: Frame, counts: Mapping[str, int] | None
) -> Iterator[str]:
    """Each row is the allocation's, and the kind of change fits it. `counts` are the summary's."""
    names = changes.schema.names
    shared = [name for name in names if name not in _OWN]
    if not ({"individual", *_OWN} <= {*names} and {*shared} <= {*allocation.schema.names}):
        yield "changes/ has other columns than the allocation"
        return
    if counts is not None and (found := count_changes(changes)) != counts:
        yield f"the summary gives changes as {dict(counts)}, but they are {found}"

    # Ids and names become text in changes/ where the previous run had them as text.
    schema = pa.schema([*map(changes.schema.field, shared), (_IS_PAID, pa.bool_())])
    due = allocation.select({name: col(name) for name in shared} | {_IS_PAID: is_paid(allocation)})
    if due.schema != schema:
        due = due.map(partial(arrays.conform, schema=schema), schema)
    values = [name for name in shared if name != "individual"]
    due = due.select(
        {"individual": "individual", _IS_PAID: _IS_PAID} | {_DUE + name: name for name in values}
    )
    both = changes.join(due, ["individual"], "left").with_columns(
        {
            _IS_PAID: col(_IS_PAID).or_else(False),
            # Whoever has left the input has no offer.
            **{_DUE + name: col(_DUE + name).or_else(lit(0.0)) for name in ("incentive", "gain")},
        }
    )
    if wrong := both.fold(partial(_wrong_rows, values), add):
        who = ", ".join(sorted(wrong)[:5])
        yield f"changes/ does not agree with the allocation, for individual {who}"


def _wrong_rows(columns: Sequence[str], rows: pa.Table) -> list[str]:
    """The first few ids."""
    wrong = ~_kind_fits(rows)
    for name in columns:
        wrong |= arrays.unequal(rows[name], rows[_DUE + name])
    return sorted(map(str, rows["individual"].filter(pa.array(wrong)).to_pylist()))[:5]


def _kind_fits(rows: pa.Table) -> Bools:
    kind = np.asarray(rows["change"].to_pylist(), dtype=object)
    has_offer = arrays.to_numpy(rows[_IS_PAID]).astype(bool)
    was_unpaid = arrays.to_numpy(rows["previous_incentive"]) == 0
    differs = arrays.unequal(rows["incentive"], rows["previous_incentive"])
    differs |= arrays.unequal(rows["alternative"], rows["previous_alternative"])
    fits = (kind == "new") & has_offer & was_unpaid
    fits |= (kind == "changed") & has_offer & differs
    fits |= (kind == "withdrawn") & ~has_offer
    return np.asarray(fits)

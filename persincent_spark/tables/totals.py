"""A check for an export's rows of totals, which would be paid as if they were people.

A sum alone proves nothing, since someone may happen to equal it, and a firm may be called Total.
So a row is refused where its label and its amounts agree.

The pass that checks the input takes a `Glance`, which costs next to nothing. Only if that raises a
suspicion does a second pass add up the rows by their kind of label.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.tables import total_words
from persincent_spark.tables.checks import Batch, blank
from persincent_spark.tables.readers.base import INDEX, UNNAMED
from persincent_spark.tables.rows import TYPED_BY_HAND, Rows

EXACT = 1e-6  # relative; a float32 keeps about this much
ROUNDED = 1e-2  # relative; exports round each row, and the total apart
DWARFS = 1.5  # times the largest other row: a stale total, or that of a filtered sheet
MOST_LEVELS = 4  # of subtotals; each level adds up to the whole table once
FEWEST_OTHERS = 3  # rows, for a total that no word names
FEWEST_CELLS = 10  # in the other rows, for a total that has no label at all
_AMOUNTS = ("utility", "systematic_utility", "social", "cost", "benefit")
# Kinds of label, the most telling first: `Grand total`, `Total`, `North Total`, no digit, others.
TITLE, WORD, PHRASE, NO_DIGIT, PLAIN = range(5)


@dataclass(frozen=True)
class Glance:
    """What one pass sees of the welfare column. Adding is associative and commutative."""

    total: float = 0.0
    # The largest size of a value; the sum of the values of the individual who has it; her id.
    peak: tuple[float, float, Any] | None = None
    has_total_alternative: bool = False
    people: int = 0
    ids: tuple[pa.Array, ...] = ()  # all of them, if they are few and text

    @classmethod
    def at(cls, batch: Batch) -> "Glance":
        """Of a batch with at least one valid individual."""
        values = batch.values("social" if "social" in batch.table.column_names else "benefit")
        row = max(values.argmax(), values.argmin(), key=lambda at: abs(values[at]))
        starts = batch.people.starts
        who = int(np.searchsorted(starts, row, side="right")) - 1
        end = starts[who + 1] if who + 1 < len(starts) else len(values)
        peak = abs(float(values[row])), float(values[starts[who] : end].sum())
        has_few_names = len(starts) <= TYPED_BY_HAND and batch.ids.type == pa.string()
        return cls(
            float(values.sum()),
            (*peak, batch.ids[who].as_py()),
            bool(total_words.is_margin(batch.names).any()),
            len(starts),
            (batch.ids,) if has_few_names else (),
        )

    def __add__(self, other: "Glance") -> "Glance":
        people = self.people + other.people
        return Glance(
            self.total + other.total,
            max(filter(None, (self.peak, other.peak)), default=None),
            self.has_total_alternative or other.has_total_alternative,
            people,
            self.ids + other.ids if people <= TYPED_BY_HAND else (),
        )

    @property
    def is_suspicious(self) -> bool:
        """Whether the table may hold totals."""
        if self.peak is None or self.people < 2:
            return False
        _, hers, who = self.peak
        if self.has_total_alternative or _near(2 * hers, self.total, EXACT):
            return True
        if not isinstance(who, str):
            return False
        ids = pa.concat_arrays([pa.array([who]), *self.ids])
        if total_words.is_summary(ids).any() or total_words.mentions_sum(ids).any():
            return True
        no_digit = _has_no_digit(ids)
        return bool(no_digit[0] and not no_digit.all())


def refuse_totals(glance: Glance, rows: Rows) -> None:
    """Refuse a table that holds totals of its other rows, and name one of them."""
    found = None
    if rows.labels:
        found = _Sums.of(_with_labels_as_ids(rows), "").labelled()
    if not found and glance.peak is not None and glance.is_suspicious:
        sums = _Sums.of(rows, glance.peak[2])
        found = sums.labelled() or sums.unnamed(rows.roles)
    if found:
        raise InputError(
            f"{found}, and would be paid like any other. Remove the totals and subtotals from "
            f"{rows.location or 'the table'}. If this is no total, give it another name"
        )


def _with_labels_as_ids(rows: Rows) -> Rows:
    schema = rows.frame.schema
    schema = schema.set(schema.names.index("individual"), pa.field("individual", pa.string()))
    return replace(rows, frame=rows.frame.map(partial(_relabelled, rows.labels), schema))


def _relabelled(labels: Mapping[str, str], table: pa.Table) -> pa.Table:
    ids = [labels.get(each, each) for each in table["individual"].cast(pa.string()).to_pylist()]
    at = table.column_names.index("individual")
    return table.set_column(at, "individual", pa.array(ids, pa.string()))


def _near(values: Floats | float, targets: Floats | float, tolerance: float) -> Bools:
    """Zero is no evidence, so nothing is near it."""
    return np.asarray(np.abs(values - targets) < tolerance * np.abs(targets))


def _has_no_digit(ids: pa.Array) -> Bools:
    if ids.type != pa.string():
        return np.zeros(len(ids), dtype=bool)
    return ~arrays.to_numpy(pc.match_substring_regex(ids.fill_null(""), "[0-9]"))


def _kinds(table: pa.Table) -> np.ndarray:
    ids = arrays.whole(table["individual"])
    codes, names = arrays.ranked(table["alternative"])
    is_phrase = total_words.mentions_sum(ids) | total_words.is_margin(names)[codes]
    if "group" in table.column_names:
        codes, names = arrays.ranked(table["group"])
        is_phrase |= total_words.is_sum(names)[codes]
    tests = total_words.is_title(ids), total_words.is_summary(ids), is_phrase, _has_no_digit(ids)
    return np.select(tests, (TITLE, WORD, PHRASE, NO_DIGIT), PLAIN)


def _labelled(amounts: list[str], peak: Any, table: pa.Table) -> pa.Table:
    """The rows, with their kind of label. Those that could be a total alone get a `key`."""
    ids, kind = arrays.whole(table["individual"]), _kinds(table)
    values = {role: arrays.to_numpy(table[role]) for role in amounts}
    is_peak = arrays.to_numpy(pc.equal(ids, pa.scalar(peak, ids.type)).fill_null(False))
    shown = ids if ids.type != pa.binary() else pa.nulls(len(ids), pa.string())
    is_number = pa.types.is_integer(ids.type) or pa.types.is_floating(ids.type)
    shown = shown.cast(pa.string())
    group = table["group"] if "group" in table.column_names else pa.nulls(len(ids))
    columns = {
        "kind": kind,
        "key": pc.if_else(is_peak | (kind <= WORD), shown, "").fill_null(""),
        "alternative": table["alternative"].cast(pa.string()),
        "group": group.cast(pa.string()).fill_null(""),
        "id": shown,
        "id_size": (ids if is_number else pc.utf8_length(shown)).cast(pa.float64(), safe=False),
    }
    # A spreadsheet's sum skips what is no number. A total with such a cell is already set aside.
    finite = {role: np.where(np.isfinite(each), each, 0.0) for role, each in values.items()}
    columns |= finite | {f"size {role}": np.abs(each) for role, each in finite.items()}
    is_whole = np.all([np.isfinite(each) for each in values.values()], axis=0)
    is_named = ~blank(ids) & ~blank(arrays.whole(table["alternative"]))
    return pa.table(columns).filter(pa.array(is_named & (is_whole | (kind > PHRASE))))


@dataclass(frozen=True)
class _Sums:
    """The table added up. Each method describes the total that it finds, if any."""

    parts: Any  # a pandas table, with a row for each kind, key, alternative and group
    amounts: list[str]
    peak: str
    has_number_ids: bool

    @classmethod
    def of(cls, rows: Rows, peak: Any) -> "_Sums":
        given = rows.frame.schema
        amounts = [role for role in _AMOUNTS if role in given.names]
        if rows.options.costs is not None:  # which no export has added up
            amounts = [role for role in amounts if role != "cost"]
        labels = [name for name in ("individual", "alternative", "group") if name in given.names]
        narrow, kernel = rows.frame.select([*labels, *amounts]), partial(_labelled, amounts, peak)
        labelled = narrow.map(kernel, kernel(narrow.schema.empty_table()).schema)
        aggregates: Aggregates = {
            "rows": ("count", "kind"),
            "first_id": ("min", "id"),
            "last_id": ("max", "id"),
            "id_size": ("sum", "id_size"),
            "top_id": ("max", "id_size"),
            **{role: ("sum", role) for role in amounts},
            **{f"size {role}": ("max", f"size {role}") for role in amounts},
        }
        parts = labelled.total(["kind", "key", "alternative", "group"], aggregates).fetch()
        ordered = parts.to_pandas().sort_values(["first_id", "alternative"])
        kind = given.field("individual").type
        key = "" if kind == pa.binary() else pa.scalar(peak, kind).cast(pa.string()).as_py()
        return cls(ordered, amounts, key, pa.types.is_integer(kind) or pa.types.is_floating(kind))

    def _sum(self, parts: Any) -> Floats:
        return np.asarray(parts[self.amounts].sum(), np.float64)

    def _size(self, parts: Any) -> Floats:
        return np.asarray(parts[[f"size {role}" for role in self.amounts]].max(), np.float64)

    def _adds_up(self, parts: Any, others: Any, tolerance: float, times: int = 1) -> bool:
        """In every column. One that is 0 throughout says nothing either way."""
        own, due = self._sum(parts), times * self._sum(others)
        near = _near(own, due, tolerance)
        return bool(near.any() and (near | ((own == 0) & (due == 0))).all())

    def labelled(self) -> str | None:
        """Any total that a word names."""
        return self.titled() or self.named() or self.subtotals() or self.stale_subtotals()

    def titled(self) -> str | None:
        """A label that nobody has, whatever its amounts."""
        titled = self.parts[self.parts.kind == TITLE]
        return f"{_name(titled)} is a row of totals" if len(titled) else None

    def named(self) -> str | None:
        """A word such as `Total` or `All`, with the others' sum or mean, or far more than any."""
        others = self.parts[self.parts.kind > PHRASE]
        if not len(others):
            return None
        for key, hers in self.parts[self.parts.kind == WORD].groupby("key"):
            everyone_else = self.parts[self.parts.key != key]
            for rest in (others, everyone_else):
                if _near(self._sum(hers), self._sum(rest), ROUNDED).any():
                    return f"{_name(hers)} holds the sum of the other rows"
            if self._is_mean(hers, others):
                return f"{_name(hers)} holds the mean of the other rows"
            is_sum = total_words.is_sum(pa.array([key]))[0]
            if is_sum and (self._size(hers) > DWARFS * self._size(others)).all():
                return f"{_name(hers)} looks like a row of totals, far larger than any other"
        return None

    def _is_mean(self, hers: Any, others: Any) -> bool:
        """Whether each of her alternatives has its mean over the others, who are not all alike."""
        theirs = others.groupby("alternative")[["rows", *self.amounts]].sum()
        shared = hers[hers.alternative.isin(theirs.index[theirs.rows > 1])]
        theirs = theirs.loc[shared.alternative]
        means = theirs[self.amounts].to_numpy() / theirs[["rows"]].to_numpy()
        sizes = others.groupby("alternative")[[f"size {role}" for role in self.amounts]].max()
        if np.allclose(sizes.loc[shared.alternative], np.abs(means), rtol=ROUNDED, atol=0):
            return False
        return np.allclose(shared[self.amounts], means, rtol=ROUNDED, atol=0)

    def subtotals(self) -> str | None:
        """Labels such as `North Total`, which add up to the whole table or to their own group."""
        labelled = self.parts[self.parts.kind <= PHRASE]
        others = self.parts[self.parts.kind > PHRASE]
        if not len(labelled) or others.rows.sum() < 2:
            return None
        for levels in range(1, min(MOST_LEVELS, labelled.rows.sum()) + 1):
            if self._adds_up(labelled, others, ROUNDED, levels):
                return f"{_name(labelled)} holds a sum of other rows"
        members = others.groupby("group")
        for group, own in labelled.groupby("group"):
            rest = members.get_group(group) if group in members.groups else others[:0]
            if rest.rows.sum() > 1 and self._adds_up(own, rest, ROUNDED):
                return f"{_name(own)} holds the sum of the group {group!r}"
        return None

    def stale_subtotals(self) -> str | None:
        """`North Total`, or several such as `Total Nord`, far larger than any other row."""
        own, others = self.parts[self.parts.kind == PHRASE], self.parts[self.parts.kind > PHRASE]
        if not len(own) or not len(others):
            return None
        ids = sorted({*own.first_id, *own.last_id})
        are_several = total_words.mentions_sum(pa.array(ids)).sum() > 1
        is_named = are_several or any(map(total_words.ends_with_sum, ids))
        if is_named and (self._size(own) > DWARFS * self._size(others)).all():
            return f"{_name(own)} looks like a subtotal, far larger than any other row"
        return None

    def unnamed(self, roles: Mapping[str, str]) -> str | None:
        """Exact sums, under ids that are unlike the others."""
        words = self.parts[self.parts.kind < PLAIN]
        plain = self.parts[self.parts.kind == PLAIN]
        are_few = 0 < 2 * words.rows.sum() <= plain.rows.sum() >= FEWEST_OTHERS
        if are_few and self._adds_up(words, plain, EXACT):
            return f"{_name(words)} holds a sum of other rows"
        is_hers = self.parts.key == self.peak
        hers, others = self.parts[is_hers], self.parts[~is_hers]
        if others.rows.sum() < FEWEST_OTHERS or not self._adds_up(hers, others, EXACT):
            return None
        if (hers.kind <= PHRASE).any() or self._is_no_id(hers, others):
            return f"{_name(hers)} holds the sum of the other rows"
        if roles["individual"] in (INDEX, *UNNAMED) and self._is_unlabelled(hers, others):
            return f"the row with the index {self.peak} holds the sum of the other rows"
        return None

    def _is_no_id(self, hers: Any, others: Any) -> bool:
        """A placeholder, or what adding up the column of ids gave: pandas joins text end to end."""
        if self.peak == "-1" or (len(self.peak) > 2 and not self.peak.strip("9")):
            return True
        count, size = others.rows.sum(), hers.top_id.max()
        if count <= FEWEST_OTHERS or size != others.id_size.sum():  # 0 + 1 + 2 is the next id
            return False
        ends = others.first_id.min(), others.last_id.max()
        return self.has_number_ids or (size > count and all(end in self.peak for end in ends))

    def _is_unlabelled(self, hers: Any, others: Any) -> bool:
        """Where ids are positions: the first or last row, with too many sums to be chance."""
        is_outer = self.peak == "0" or hers.top_id.max() > others.top_id.max()
        if not (self.has_number_ids and is_outer) or len(hers) * len(self.amounts) < 2:
            return False
        return others.rows.sum() * len(self.amounts) >= FEWEST_CELLS and all(
            self._adds_up(own, others[others.alternative == name], EXACT)
            for name, own in hers.groupby("alternative")
        )


def _name(parts: Any) -> str:
    """The first of these rows, by whichever of its labels tells of a total."""
    first = parts.iloc[0]
    if total_words.is_margin(pa.array([first.alternative]))[0]:
        return f"the alternative {first.alternative!r} of individual {first.first_id[:80]!r}"
    return f"the individual {first.first_id[:80]!r}"

"""A check for an export's rows of totals, which would be paid as if they were people.

A sum alone proves nothing, since someone may happen to equal it, and a firm may be called Total.
So a row is refused where its label and its amounts agree.

The pass that checks the input takes a `Glance`, which costs next to nothing. Only if that raises a
suspicion does a second pass add up the rows by their kind of label.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.tables import total_labels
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
_SIZE = "size "  # before an amount's name: its largest absolute value


class _Label(IntEnum):
    """Kinds of label, the most telling first."""

    TITLE = 0  # `Grand total`
    WORD = 1  # `Total`, `All`
    PHRASE = 2  # `North Total`
    NO_DIGIT = 3
    PLAIN = 4


class _Peak(NamedTuple):
    """The welfare value that is largest in size, and the individual who has it."""

    size: float
    her_sum: float  # over all her rows
    individual: Any


@dataclass(frozen=True)
class Glance:
    """What one pass sees of the welfare column. Adding is associative and commutative."""

    total: float = 0.0
    peak: _Peak | None = None
    has_total_alternative: bool = False
    people: int = 0
    ids: tuple[pa.Array, ...] = ()  # all of them, if they are few and text

    @classmethod
    def at(cls, batch: Batch) -> "Glance":
        """Of a batch with at least one valid individual."""
        values = batch.welfare()
        starts = batch.people.starts
        row = max(values.argmax(), values.argmin(), key=lambda at: abs(values[at]))
        who = int(np.searchsorted(starts, row, side="right")) - 1
        end = starts[who + 1] if who + 1 < len(starts) else len(values)
        her_sum = float(values[starts[who] : end].sum())
        has_few_names = len(starts) <= TYPED_BY_HAND and batch.ids.type == pa.string()
        return cls(
            total=float(values.sum()),
            peak=_Peak(abs(float(values[row])), her_sum, batch.ids[who].as_py()),
            has_total_alternative=bool(total_labels.is_margin(batch.names).any()),
            people=len(starts),
            ids=(batch.ids,) if has_few_names else (),
        )

    def __add__(self, other: "Glance") -> "Glance":
        people = self.people + other.people
        peaks = [peak for peak in (self.peak, other.peak) if peak is not None]
        return Glance(
            total=self.total + other.total,
            peak=max(peaks, default=None),
            has_total_alternative=self.has_total_alternative or other.has_total_alternative,
            people=people,
            ids=self.ids + other.ids if people <= TYPED_BY_HAND else (),
        )

    @property
    def is_suspicious(self) -> bool:
        """Whether the table may hold totals."""
        if self.peak is None or self.people < 2:
            return False
        equals_the_others = _near(2 * self.peak.her_sum, self.total, EXACT)
        if self.has_total_alternative or equals_the_others:
            return True
        if not isinstance(self.peak.individual, str):
            return False
        ids = pa.concat_arrays([pa.array([self.peak.individual]), *self.ids])
        if total_labels.is_summary(ids).any() or total_labels.mentions_sum(ids).any():
            return True
        # A name among codes.
        no_digit = _has_no_digit(ids)
        return bool(no_digit[0] and not no_digit.all())


def refuse_totals(glance: Glance, rows: Rows) -> None:
    """Refuse a table that holds totals of its other rows, and name one of them."""
    found = None
    if rows.labels:
        found = _Sums.of(_with_labels_as_ids(rows), "").labelled()
    if not found and glance.peak is not None and glance.is_suspicious:
        sums = _Sums.of(rows, glance.peak.individual)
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


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _label_kinds(table: pa.Table) -> Ints:
    """Each row's `_Label`."""
    ids = arrays.whole(table["individual"])
    codes, names = arrays.ranked(table["alternative"])
    is_phrase = total_labels.mentions_sum(ids) | total_labels.is_margin(names)[codes]
    if "group" in table.column_names:
        codes, names = arrays.ranked(table["group"])
        is_phrase |= total_labels.is_sum(names)[codes]
    kinds = np.full(len(ids), _Label.PLAIN, np.int64)
    kinds[_has_no_digit(ids)] = _Label.NO_DIGIT
    kinds[is_phrase] = _Label.PHRASE
    kinds[total_labels.is_summary(ids)] = _Label.WORD
    kinds[total_labels.is_title(ids)] = _Label.TITLE
    return kinds


def _with_label_kinds(amounts: list[str], peak: Any, table: pa.Table) -> pa.Table:
    """The rows, with their kind of label. Those that could be a total alone get a `key`."""
    ids = arrays.whole(table["individual"])
    kind = _label_kinds(table)
    is_peak = arrays.to_numpy(pc.equal(ids, pa.scalar(peak, ids.type)).fill_null(False))
    if ids.type == pa.binary():
        id_text = pa.nulls(len(ids), pa.string())
    else:
        id_text = ids.cast(pa.string())
    # What a careless sum of the column of ids adds up: the numbers, or the texts' lengths.
    id_size = ids if _is_number(ids.type) else pc.utf8_length(id_text)
    group = table["group"] if "group" in table.column_names else pa.nulls(len(ids))
    columns = {
        "kind": kind,
        "key": pc.if_else(is_peak | (kind <= _Label.WORD), id_text, "").fill_null(""),
        "alternative": table["alternative"].cast(pa.string()),
        "group": group.cast(pa.string()).fill_null(""),
        "id": id_text,
        "id_size": id_size.cast(pa.float64(), safe=False),
    }
    # A spreadsheet's sum skips what is no number. A total with such a cell is already set aside.
    all_finite = np.ones(len(ids), dtype=bool)
    for role in amounts:
        values = arrays.to_numpy(table[role])
        is_finite = np.isfinite(values)
        all_finite &= is_finite
        columns[role] = np.where(is_finite, values, 0.0)
        columns[_SIZE + role] = np.abs(columns[role])
    is_named = ~blank(ids) & ~blank(arrays.whole(table["alternative"]))
    return pa.table(columns).filter(pa.array(is_named & (all_finite | (kind > _Label.PHRASE))))


@dataclass(frozen=True)
class _Sums:
    """The table added up. Each public method describes the total that it finds, if any."""

    parts: Any  # a pandas table, with a row for each kind, key, alternative and group
    amounts: list[str]
    peak: str  # the key of the individual with the largest welfare
    has_number_ids: bool

    @classmethod
    def of(cls, rows: Rows, peak: Any) -> "_Sums":
        given = rows.frame.schema
        amounts = [role for role in _AMOUNTS if role in given.names]
        if rows.options.costs is not None:  # which no export has added up
            amounts = [role for role in amounts if role != "cost"]
        labels = [name for name in ("individual", "alternative", "group") if name in given.names]
        narrow = rows.frame.select(labels + amounts)
        kernel = partial(_with_label_kinds, amounts, peak)
        labelled = narrow.map(kernel, kernel(narrow.schema.empty_table()).schema)
        aggregates: Aggregates = {
            "rows": ("count", "kind"),
            "first_id": ("min", "id"),
            "last_id": ("max", "id"),
            "id_size": ("sum", "id_size"),
            "top_id": ("max", "id_size"),
            **{role: ("sum", role) for role in amounts},
            **{_SIZE + role: ("max", _SIZE + role) for role in amounts},
        }
        parts = labelled.total(["kind", "key", "alternative", "group"], aggregates).fetch()
        ordered = parts.to_pandas().sort_values(["first_id", "alternative"])
        id_type = given.field("individual").type
        if id_type == pa.binary():
            key = ""
        else:
            key = pa.scalar(peak, id_type).cast(pa.string()).as_py()
        return cls(ordered, amounts, key, _is_number(id_type))

    @property
    def _ordinary(self) -> Any:
        """The parts whose labels say nothing of a total."""
        return self.parts[self.parts.kind > _Label.PHRASE]

    @property
    def _size_columns(self) -> list[str]:
        return [_SIZE + role for role in self.amounts]

    def _sum(self, parts: Any) -> Floats:
        return np.asarray(parts[self.amounts].sum(), np.float64)

    def _size(self, parts: Any) -> Floats:
        return np.asarray(parts[self._size_columns].max(), np.float64)

    def _adds_up(self, parts: Any, others: Any, tolerance: float, times: int = 1) -> bool:
        """In every column. One that is 0 throughout says nothing either way."""
        own = self._sum(parts)
        due = times * self._sum(others)
        near = _near(own, due, tolerance)
        both_zero = (own == 0) & (due == 0)
        return bool(near.any() and (near | both_zero).all())

    def _dwarfs(self, parts: Any, others: Any) -> bool:
        """Whether it is far larger than any other row, in every column."""
        return bool((self._size(parts) > DWARFS * self._size(others)).all())

    def labelled(self) -> str | None:
        """Any total that a word names."""
        return self.titled() or self.named() or self.subtotals() or self.stale_subtotals()

    def titled(self) -> str | None:
        """A label that nobody has, whatever its amounts."""
        titled = self.parts[self.parts.kind == _Label.TITLE]
        return f"{_name(titled)} is a row of totals" if len(titled) else None

    def named(self) -> str | None:
        """A word such as `Total` or `All`, with the others' sum or mean, or far more than any."""
        others = self._ordinary
        if not len(others):
            return None
        for key, hers in self.parts[self.parts.kind == _Label.WORD].groupby("key"):
            everyone_else = self.parts[self.parts.key != key]
            for rest in (others, everyone_else):
                if _near(self._sum(hers), self._sum(rest), ROUNDED).any():
                    return f"{_name(hers)} holds the sum of the other rows"
            if self._is_mean(hers, others):
                return f"{_name(hers)} holds the mean of the other rows"
            is_sum = total_labels.is_sum(pa.array([key]))[0]
            if is_sum and self._dwarfs(hers, others):
                return f"{_name(hers)} looks like a row of totals, far larger than any other"
        return None

    def _is_mean(self, hers: Any, others: Any) -> bool:
        """Whether each of her alternatives has its mean over the others, who are not all alike."""
        theirs = others.groupby("alternative")[["rows", *self.amounts]].sum()
        shared = hers[hers.alternative.isin(theirs.index[theirs.rows > 1])]
        theirs = theirs.loc[shared.alternative]
        means = theirs[self.amounts].to_numpy() / theirs[["rows"]].to_numpy()
        sizes = others.groupby("alternative")[self._size_columns].max()
        if np.allclose(sizes.loc[shared.alternative], np.abs(means), rtol=ROUNDED, atol=0):
            return False
        return np.allclose(shared[self.amounts], means, rtol=ROUNDED, atol=0)

    def subtotals(self) -> str | None:
        """Labels such as `North Total`, which add up to the whole table or to their own group."""
        labelled = self.parts[self.parts.kind <= _Label.PHRASE]
        others = self._ordinary
        if not len(labelled) or others.rows.sum() < 2:
            return None
        for levels in range(1, min(MOST_LEVELS, labelled.rows.sum()) + 1):
            if self._adds_up(labelled, others, ROUNDED, levels):
                return f"{_name(labelled)} holds a sum of other rows"
        members = others.groupby("group")
        for group, own in labelled.groupby("group"):
            if group not in members.groups:
                continue
            rest = members.get_group(group)
            if rest.rows.sum() > 1 and self._adds_up(own, rest, ROUNDED):
                return f"{_name(own)} holds the sum of the group {group!r}"
        return None

    def stale_subtotals(self) -> str | None:
        """`North Total`, or several such as `Total Nord`, far larger than any other row."""
        own = self.parts[self.parts.kind == _Label.PHRASE]
        others = self._ordinary
        if not len(own) or not len(others):
            return None
        ids = sorted({*own.first_id, *own.last_id})
        are_several = total_labels.mentions_sum(pa.array(ids)).sum() > 1
        is_named = are_several or any(map(total_labels.ends_with_sum, ids))
        if is_named and self._dwarfs(own, others):
            return f"{_name(own)} looks like a subtotal, far larger than any other row"
        return None

    def unnamed(self, roles: Mapping[str, str]) -> str | None:
        """Exact sums, under ids that are unlike the others."""
        words = self.parts[self.parts.kind < _Label.PLAIN]
        plain = self.parts[self.parts.kind == _Label.PLAIN]
        are_few = 0 < 2 * words.rows.sum() <= plain.rows.sum()
        if are_few and plain.rows.sum() >= FEWEST_OTHERS and self._adds_up(words, plain, EXACT):
            return f"{_name(words)} holds a sum of other rows"
        is_hers = self.parts.key == self.peak
        hers, others = self.parts[is_hers], self.parts[~is_hers]
        if others.rows.sum() < FEWEST_OTHERS or not self._adds_up(hers, others, EXACT):
            return None
        if (hers.kind <= _Label.PHRASE).any() or self._is_no_id(hers, others):
            return f"{_name(hers)} holds the sum of the other rows"
        if roles["individual"] in (INDEX, *UNNAMED) and self._is_unlabelled(hers, others):
            return f"the row with the index {self.peak} holds the sum of the other rows"
        return None

    def _is_no_id(self, hers: Any, others: Any) -> bool:
        """A placeholder, or what adding up the column of ids gave: pandas joins text end to end."""
        is_all_nines = len(self.peak) > 2 and set(self.peak) == {"9"}
        if self.peak == "-1" or is_all_nines:
            return True
        other_rows = others.rows.sum()
        id_size = hers.top_id.max()
        if other_rows <= FEWEST_OTHERS:  # 0 + 1 + 2 is just the next id
            return False
        if id_size != others.id_size.sum():
            return False
        if self.has_number_ids:
            return True
        outer_ids = (others.first_id.min(), others.last_id.max())
        return id_size > other_rows and all(each in self.peak for each in outer_ids)

    def _is_unlabelled(self, hers: Any, others: Any) -> bool:
        """Where ids are positions: the first or last row, with too many sums to be chance."""
        is_first_or_last = self.peak == "0" or hers.top_id.max() > others.top_id.max()
        if not (self.has_number_ids and is_first_or_last):
            return False
        her_cells = len(hers) * len(self.amounts)
        other_cells = others.rows.sum() * len(self.amounts)
        if her_cells < 2 or other_cells < FEWEST_CELLS:
            return False
        return all(
            self._adds_up(own, others[others.alternative == name], EXACT)
            for name, own in hers.groupby("alternative")
        )


def _name(parts: Any) -> str:
    """The first of these rows, by whichever of its labels tells of a total."""
    first = parts.iloc[0]
    if total_labels.is_margin(pa.array([first.alternative]))[0]:
        return f"the alternative {first.alternative!r} of individual {first.first_id[:80]!r}"
    return f"the individual {first.first_id[:80]!r}"

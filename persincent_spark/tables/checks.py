"""Checking batches of whole individuals, in the same pass as the work on them."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels import backend
from persincent_spark.kernels.hashing import absorb, combine, mix
from persincent_spark.kernels.segments import Array, Bools, Codes, Floats, Hashes, Ints, Segments
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import FILTER, MEASURE, as_filter_text
from persincent_spark.tables.list_columns import NAMES
from persincent_spark.tables.roles import ONE_OFFER
from persincent_spark.tables.typed import UNREADABLE

NONE = "none"  # everyone's default in a table of costs and benefits
KEPT = "kept:"  # before a kept column's name, which may also be a role's
NUMBERS = ("utility", "social", "cost", "benefit", "systematic_utility", "weight")
EXAMPLES = 5
_WIDE = ("*", NAMES)  # as the role `alternative`, where one row of the input gives several
Example = tuple[str, str, str]  # individual, alternative, value


@dataclass(frozen=True)
class Findings:
    """What the checks saw. Adding is associative and commutative."""

    rows: int = 0
    individuals: int = 0
    rejected: int = 0
    digest: int = 0
    faults: Mapping[str, tuple[int, list[Example]]] = field(default_factory=dict)
    limit_digest: int = 0  # of the columns that limits name, and other features' own

    def __add__(self, other: "Findings") -> "Findings":
        faults = dict(self.faults)
        for problem, (count, examples) in other.faults.items():
            before, known = faults.get(problem, (0, []))
            faults[problem] = (
                before + count,
                sorted({*known, *examples}, key=_id_order)[:EXAMPLES],
            )
        return Findings(
            self.rows + other.rows,
            self.individuals + other.individuals,
            self.rejected + other.rejected,
            (self.digest + other.digest) % 2**64,
            faults,
            (self.limit_digest + other.limit_digest) % 2**64,
        )

    @property
    def fingerprint(self) -> str:
        more = f"-{self.limit_digest:016x}" if self.limit_digest else ""
        return f"{self.rows}-{self.digest:016x}{more}"

    def describe(self) -> str:
        lines = []
        for problem, (count, examples) in sorted(self.faults.items()):
            lines.append(f"{problem} in {count:,} row{'s' * (count != 1)}:")
            lines += [f"  individual {who}, alternative {what}{is_}" for who, what, is_ in examples]
            lines += ["  ..."] * (count > len(examples))
        return "\n".join(lines)


def _id_order(example: Example) -> tuple[int, Example]:
    return len(example[0]), example


def refuse_or_warn(
    findings: Findings | None, *, drop_invalid: bool, quiet: bool = False
) -> Findings:
    """Refuse the input for its faults, or warn of the individuals who were set aside."""
    if findings is None:
        raise InputError("the input has no rows")
    remedy = _remedy(findings) if findings.faults and not drop_invalid else None
    if findings.faults and not findings.individuals:
        raise InputError(f"{findings.describe()}\nNo individual is valid. {remedy or ''}".strip())
    if findings.faults and not drop_invalid:
        aside = f"If these individuals are not real, {spell('drop_invalid', True)} sets them aside."
        raise InputError(f"{findings.describe()}\n{remedy or f'Correct the input. {aside}'}")
    if findings.faults and not quiet:
        warn(f"invalid individuals set aside: {findings.rejected:,}\n{findings.describe()}")
    return findings


@dataclass(frozen=True)
class Batch:
    """The rows of whole individuals."""

    table: pa.Table
    people: Segments
    name: Codes  # each row's alternative, as its rank in `names`
    names: pa.Array

    @classmethod
    def of(cls, table: pa.Table) -> "Batch":
        return cls(table, arrays.runs(table["individual"]), *arrays.ranked(table["alternative"]))

    def values(self, column: str) -> Array:
        return arrays.to_numpy(self.table[column])

    def per_person(self, column: str) -> pa.Array:
        return arrays.take(self.table[column], self.people.starts)

    @cached_property
    def ids(self) -> pa.Array:
        return self.per_person("individual")

    @cached_property
    def person_hashes(self) -> Hashes:
        return arrays.hashes(self.ids)

    def keys(self, kind: str | None) -> Hashes:
        """The key of each individual's draws, in a result with this kind of ids."""
        return self.person_hashes if kind is None else id_hashes(self.ids, kind)

    def row_hashes(self, kind: str | None = None) -> Hashes:
        """A hash of each row's individual and alternative, and of nothing else."""
        named = arrays.decoded(arrays.hashes(self.names), self.name)
        return absorb(self.people.spread(mix(self.keys(kind))), named)

    def filter_values(self, name: str) -> tuple[Codes, pa.Array]:
        """The column that limits know by this name: each row's place in a list of texts."""
        if name == "alternative":
            return self.name, as_filter_text(self.names)
        own = FILTER + name  # group budgets read no column of their own
        codes, values = arrays.ranked(self.table[own if own in self.table.column_names else name])
        return codes, as_filter_text(values)

    def by_name(self) -> "Batch":
        """With each individual's rows in order of name, so that float sums are repeatable."""
        key = self.people.owner * len(self.names) + self.name
        order = np.argsort(key, kind="stable")
        return Batch(self.table.take(order), self.people, self.name.take(order), self.names)


@dataclass(frozen=True)
class Checked:
    """A batch split into its valid individuals and the others."""

    batch: Batch  # the valid individuals; it may be empty
    rejected: pa.Table  # every row of the others, in `rejected_schema`
    findings: Findings


def rejected_schema(schema: pa.Schema) -> pa.Schema:
    """The columns of `rejected/`, for an input with these."""
    shown = [f for f in schema if not f.name.startswith((UNREADABLE, KEPT, FILTER, MEASURE))]
    return pa.schema([*shown, ("reason", pa.string())])


Flag = Callable[[str, Bools, str | None], None]  # problem, its rows, the column to show


def check(
    table: pa.Table,
    roles: Mapping[str, str],
    more: Callable[[Batch, Flag], None] | None = None,
    control: str | None = None,
    hashed_numbers: Sequence[str] = (),
) -> Checked:
    """Check one batch of `Rows`, grouped by individual.

    `more` flags a feature's own faults, and `hashed_numbers` are its columns in the fingerprint.
    """
    batch = Batch.of(table)
    found: list[tuple[str, Ints, str | None]] = []

    def flag(problem: str, rows: Bools, column: str | None) -> None:
        if rows.any():
            found.append((problem, np.flatnonzero(rows), column))

    _check_ids(batch, roles, flag)
    _check_values(batch, roles, flag)
    if "cost" in table.column_names:
        _check_default(batch, roles, control, flag)
    if more:
        more(batch, flag)
    schema = rejected_schema(table.schema)
    if not found:
        return Checked(batch, schema.empty_table(), _count_valid(batch, hashed_numbers))

    faults, reason = {}, np.full(len(batch.people), -1)
    for number, (problem, rows, column) in reversed(list(enumerate(found))):
        reason[batch.people.owner[rows]] = number
        own = _one_for_each_wide_row(batch, rows) if roles.get("alternative") in _WIDE else rows
        faults[problem] = (len(own), _examples(table, own, column))
    bad = batch.people.spread(reason >= 0)
    problems = pa.array([problem for problem, *_ in found]).take(batch.people.spread(reason)[bad])
    rejected = arrays.conform(table.filter(bad).append_column("reason", problems), schema)
    valid = Batch.of(table.filter(~bad))
    findings = _count_valid(valid, hashed_numbers) + Findings(
        rejected=int((reason >= 0).sum()), faults=faults
    )
    return Checked(valid, rejected, findings)


def _one_for_each_wide_row(batch: Batch, rows: Ints) -> Ints:
    """Of each individual's `rows`, those of the alternative that has the most.

    She has one for each alternative, unless her id stands in several rows of the wide table.
    """
    owner, name = batch.people.owner[rows], batch.name[rows]
    pair = owner.astype(np.int64) * len(batch.names) + name
    _, place, counts = np.unique(pair, return_inverse=True, return_counts=True)
    order = np.lexsort((name, -counts[place], owner))
    firsts = order[np.unique(owner[order], return_index=True)[1]]
    return rows[np.isin(pair, pair[firsts])]


def refuse_kept_names(schema: pa.Schema, reserved: Iterable[str]) -> None:
    """Refuse a kept column whose name, in any case, the output already uses."""
    taken = [*reserved, "weight", "group"]
    for name in (name.removeprefix(KEPT) for name in schema.names if name.startswith(KEPT)):
        if name.casefold() in taken:
            raise InputError(
                f"{spell('keep', name)}: the output has its own column of that name; rename it in "
                "the input"
            )
        taken.append(name.casefold())


def label(role: str, roles: Mapping[str, str]) -> str:
    """The role, and the user's header for it where that differs."""
    if role.startswith(MEASURE):
        return f"the measure {role.removeprefix(MEASURE)!r}"
    if role == "social" and "emissions" in roles:
        role = "emissions"
    header = roles.get(role, role)
    return role if header == role else f"{role} (column {header!r})"


def blank(ids: pa.Array) -> Bools:
    """Where an id or a name is missing."""
    missing = pc.is_null(ids, nan_is_null=True)
    if arrays.is_text(ids.type):
        missing = pc.or_kleene(missing, pc.equal(pc.binary_length(ids), 0))
    return arrays.to_numpy(missing)


def _repeated(batch: Batch) -> Bools | None:
    """Where an individual has the same alternative in another row; None if nobody has."""
    people, names = batch.people, len(batch.names)
    if (loops := backend.compiled()) and not loops.has_repeats(people.starts, batch.name, names):
        return None
    pairs = people.owner * names
    pairs += batch.name
    if len(people) * names <= 16 * len(pairs):  # ticking pairs off is faster than sorting them
        seen = np.zeros(len(people) * names, dtype=bool)
        seen[pairs] = True
        if np.count_nonzero(seen) == len(pairs):
            return None
    ordered = np.sort(pairs)
    twice = np.compress(ordered[1:] == ordered[:-1], ordered[1:])
    return np.isin(pairs, twice) if len(twice) else None


def _check_ids(batch: Batch, roles: Mapping[str, str], flag: Flag) -> None:
    people, table = batch.people, batch.table
    nameless, unnamed = blank(batch.ids), blank(batch.names)
    if nameless.any():
        flag(f"{label('individual', roles)} is missing", people.spread(nameless), None)
    if unnamed.any():
        flag(f"{label('alternative', roles)} is missing", unnamed[batch.name], None)
    if people.rows > SIZES.most_alternatives:
        crowded = np.zeros(people.rows, dtype=bool)
        crowded[people.starts[(people.sizes > SIZES.most_alternatives) & ~nameless]] = True
        flag(f"an individual has more than {SIZES.most_alternatives:,} alternatives", crowded, None)

    if (repeated := _repeated(batch)) is not None:
        repeated &= ~people.spread(nameless) & ~unnamed[batch.name]
        problem = "an individual's alternative is repeated"
        if roles.get("alternative") == ONE_OFFER:
            problem = f"an individual has several rows (name their {spell('alternative')} column)"
        flag(problem, repeated, None)

    for role in ("weight", "group"):
        if role in table.column_names:
            column = arrays.whole(table[role])
            changes = np.append(False, arrays.differs(column[1:], column[:-1]))
            changes[people.starts] = False
            if changes.any():
                varies = people.spread(people.any(changes) & ~nameless)
                flag(f"{label(role, roles)} varies within an individual", varies, role)


def _measures(columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name.startswith(MEASURE)]


def _check_values(batch: Batch, roles: Mapping[str, str], flag: Flag) -> None:
    present = batch.table.column_names
    for role in (name for name in (*NUMBERS, *_measures(present)) if name in present):
        values = batch.values(role)
        if not np.isfinite(values).all():
            flag(f"{label(role, roles)} is not a finite number", ~np.isfinite(values), role)
    if "weight" in present:
        flag(f"{label('weight', roles)} is not positive", batch.values("weight") <= 0, "weight")
    if "chosen" in present:
        column, name = batch.table["chosen"], label("chosen", roles)
        unclear = arrays.to_numpy(column.is_null())
        flag(f"{name} is not 1/0, true/false or yes/no", unclear, "chosen")
        chosen = arrays.to_numpy(column.fill_null(False))
        times = batch.people.spread(batch.people.sum(chosen.astype(np.int64)))
        clear = ~batch.people.spread(batch.people.any(unclear))
        flag(f"{name} marks none of an individual's alternatives", (times == 0) & clear, None)
        flag(f"{name} marks several of an individual's alternatives", (times > 1) & chosen, None)


def _check_default(batch: Batch, roles: Mapping[str, str], control: str | None, flag: Flag) -> None:
    name = NONE if control is None else control
    code = pc.index(batch.names, name).as_py()
    if code < 0 and name == NONE:
        return
    is_default = batch.name == code
    if name != NONE:
        absent = batch.people.spread(~batch.people.any(is_default))
        flag(f"the individual has no row for the control {name!r}", absent, None)
    for role in ("cost", "benefit") if control is None else ():
        problem = f"the default {NONE!r} has a {label(role, roles)} other than 0"
        flag(problem, is_default & (np.abs(batch.values(role)) > 0), role)


def _remedy(findings: Findings) -> str | None:
    """The remedy that loses no data, where the faults suggest one."""
    problems = "\n".join(findings.faults)
    if f"the default {NONE!r} has" in problems:
        return f"To count the other alternatives from its values, pass {spell('control', NONE)}."
    if re.search(r"(?m)^outcome.* is missing", problems):
        return (
            "Write 0 where nothing happened. Leaving those individuals out would bias the result."
        )
    if all(
        re.match(r"(utility|social|emissions|cost|benefit|systematic).* finite number$", problem)
        and all(re.search(r"(?i)\(empty\)|\b(nan?|null|n/a)\b", value) for *_, value in examples)
        for problem, (_, examples) in findings.faults.items()
    ):
        return (
            "Fill in the missing values. If such an alternative is not available, say so with a 0 "
            "in a column `available`; in a wide table, leave all of its cells empty."
        )
    return None


def _examples(table: pa.Table, rows: Ints, column: str | None) -> list[Example]:
    """The same few whatever the batches: the least, shorter ids first."""

    def text(name: str) -> pa.Array:
        values = arrays.take(table[name], rows)
        if values.type == pa.binary():
            values = pa.array([v and v.hex() for v in values.to_pylist()], pa.string())
        values = values.cast(pa.string())
        if UNREADABLE + name in table.column_names:
            written = arrays.take(table[UNREADABLE + name], rows)
            values = pc.coalesce(pc.binary_join_element_wise("'", written, "'", ""), values)
        shown = pc.if_else(pc.equal(values, ""), None, pc.utf8_slice_codeunits(values, 0, 80))
        return shown.fill_null("(empty)")

    who, what = text("individual"), text("alternative")
    value = pc.binary_join_element_wise(": ", text(column), "") if column else [""] * len(rows)
    shown = pa.table({"size": pc.utf8_length(who), "who": who, "what": what, "value": value})
    shown = shown.group_by(shown.column_names, use_threads=False).aggregate([])
    first = shown.sort_by([(name, "ascending") for name in shown.column_names]).slice(0, EXAMPLES)
    return [(row["who"], row["what"], row["value"]) for row in first.to_pylist()]


def _count_valid(batch: Batch, hashed_numbers: Sequence[str]) -> Findings:
    """Count and fingerprint valid rows. The sum of their hashes ignores their order."""
    if not batch.people.rows:
        return Findings()
    person, numbers = batch.person_hashes, []
    for role in (*NUMBERS, "chosen", "group"):
        if role in ("weight", "group") and role in batch.table.column_names:
            person = combine(mix(person), arrays.hashes(batch.per_person(role)))
        elif role in batch.table.column_names:
            numbers.append(batch.values(role).astype(np.float64, copy=False))
    digest = (_row_digest(batch, numbers) + int(mix(person).sum())) % 2**64
    return Findings(
        batch.people.rows, len(batch.people), 0, digest, {}, _limit_digest(batch, hashed_numbers)
    )


def _limit_digest(batch: Batch, hashed_numbers: Sequence[str]) -> int:
    columns = sorted(n for n in batch.table.column_names if n.startswith((FILTER, MEASURE)))
    if not columns:
        return 0
    hashed = batch.row_hashes()
    for name in columns:
        if name.startswith(MEASURE):
            absorb(hashed, arrays.hashes(batch.table[name]))
        else:
            codes, texts = batch.filter_values(name.removeprefix(FILTER))
            absorb(hashed, arrays.decoded(arrays.hashes(texts), codes))
    for role in hashed_numbers:
        if role in batch.table.column_names:
            absorb(hashed, (np.nan_to_num(batch.values(role)) + 0.0).view(np.uint64))
    return int(mix(hashed).sum())


def _row_digest(batch: Batch, numbers: list[Floats]) -> int:
    if (loops := backend.compiled()) and len(numbers) == 2:
        names = batch.name, arrays.hashes(batch.names)
        return int(loops.digest(batch.people.starts, batch.person_hashes, *names, *numbers))
    hashed = batch.row_hashes()
    for values in numbers:
        absorb(hashed, (values + 0.0).view(np.uint64))
    return int(mix(hashed).sum())

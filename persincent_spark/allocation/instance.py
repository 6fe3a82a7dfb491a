"""The instance: the input as a knapsack problem, checked and grouped by individual."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from operator import or_

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import (
    ALLOCATION,
    Choices,
    Defaults,
    offer_schema,
    optional_columns,
)
from persincent_spark.allocation.columns import ON_PLAN, RESERVED, plan_keys, tie_keys
from persincent_spark.allocation.grids import Grids, fit_grids, measure, value_roles
from persincent_spark.allocation.rounding import Rounding, count_errors
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Cache, Frame, Merge, Output, Schemas, T
from persincent_spark.errors import InputError, RunError
from persincent_spark.kernels import backend
from persincent_spark.kernels.grid import Grid, add_counts
from persincent_spark.progress import stage
from persincent_spark.tables import checks
from persincent_spark.tables.checks import KEPT, Batch, Checked, Findings, Flag
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.ids import NUMERALS, kind_for
from persincent_spark.tables.mistakes import (
    check_magnitudes,
    count_free,
    count_magnitudes,
    count_signs,
    refuse_mistakes,
    refuse_out_of_range,
    warn_of_control,
    warn_of_emissions,
)
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.totals import Glance

_WELFARE = {"social", "benefit"}
Ranges = Mapping[str, tuple[float, Grid]]  # by role: the column's largest magnitude, and its grid


@dataclass(frozen=True)
class _PassTotals:
    findings: Findings = field(default_factory=Findings)
    counts: Counter[str] = field(default_factory=Counter)
    glance: Glance = field(default_factory=Glance)

    def __add__(self, other: "_PassTotals") -> "_PassTotals":
        counts = add_counts(self.counts, other.counts)
        return _PassTotals(self.findings + other.findings, counts, self.glance + other.glance)


_CheckedBatch = tuple[
    Choices | None, pa.Table, _PassTotals
]  # valid individuals, rejected rows, totals


@dataclass
class Instance:
    """What every solver works on. `scan` hands a kernel all the alternatives of valid individuals.

    The checks run inside the first pass, so a solver that needs only one pays for no other. A
    solver that needs more makes them inside `stored`.
    """

    rows: Rows
    grids: Grids
    defaults: Defaults
    fingerprint: str | None = None  # set by the first pass, unless it is a stored run's input
    largest: Mapping[str, float] = field(default_factory=dict)  # from `measure`, for a new input
    rejected: Frame | None = None  # after the first pass, with `drop_invalid`
    tally: _PassTotals = field(default_factory=_PassTotals)  # after the first pass
    _stored: Cache[_CheckedBatch] | None = None

    @classmethod
    def of(cls, rows: Rows, terms: Terms) -> "Instance":
        """Fix the grids of a new input, and its kind of ids unless `terms` name one."""
        with stage("reading the input"):
            largest = measure(rows)
            if terms.ids is None and not rows.options.text_ids:
                held = rows.frame.schema.field("individual").type
                has_numerals = bool(largest.get(NUMERALS))
                kind = kind_for(held, has_numerals=has_numerals, has_draws=terms.has_draws)
                terms = replace(terms, ids=kind)
            refuse_out_of_range(largest, rows.roles)
            grids = fit_grids(rows, largest, terms)
            checks.refuse_kept_names(rows.frame.schema, _own_columns(rows, grids))
            rows = replace(rows, frame=rows.frame.sized(int(largest["rows"])))
            defaults = Defaults(rows.options.control, _per_individual(rows))
        return cls(rows, grids, defaults, largest=largest)

    @contextmanager
    def stored(self) -> Iterator[None]:
        """Keep the checked batches for the block, so that its passes need no read or shuffle."""
        with stage("checking and storing the rows"):
            self._stored = cache = self.rows.frame.cache(self._checker(), by="individual")
        try:
            yield
        finally:
            self._stored = None
            cache.release()

    @contextmanager
    def stored_as(self, kernel: Callable[[Choices], T]) -> Iterator[Cache[T | None]]:
        """Keep only what the kernel makes of each batch, or None for one with nobody valid."""
        check = self._checker()
        cache = self.rows.frame.cache(partial(_made_of, check, kernel), by="individual")
        try:
            yield cache
        finally:
            cache.release()

    def scan(
        self, kernel: Callable[[Choices], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> tuple[dict[str, Frame], T]:
        """One pass: the kernel's tables, and its merged notes. Bad or changed input is refused."""
        if self.fingerprint is None and self.rows.options.drop_invalid:
            schemas = {**schemas, "rejected": checks.rejected_schema(self.rows.frame.schema)}
        work = partial(_apply, kernel)
        merged = partial(_merge, merge)
        check = self._checker()
        if self._stored is None:
            frames, note = self.rows.frame.scan(
                lambda table: work(check(table)), schemas, merged, by="individual"
            )
        else:
            frames, note = self._stored.scan(work, schemas, merged)
        tally, results = note or (_PassTotals(), [])
        if self.fingerprint is None:
            self._accept(tally)
            self.tally = tally
            self.fingerprint = tally.findings.fingerprint
            self.rejected = frames.pop("rejected", None)
        self.confirm(tally.findings)
        return frames, results[0]

    def fold(self, kernel: Callable[[Choices], T], merge: Merge[T]) -> T:
        """One pass that gives only the kernel's merged results."""
        return self.scan(lambda choices: ({}, kernel(choices)), {}, merge)[1]

    def confirm(self, findings: Findings) -> None:
        """Refuse a pass that saw other rows than those of the fingerprint."""
        invalid = findings.faults and not self.rows.options.drop_invalid
        if invalid or findings.fingerprint != self.fingerprint:
            detail = f"\n{findings.describe()}" if invalid else ""
            raise InputError(
                f"{self.rows.location or 'this table'} is not the run's input: its fingerprint is "
                f"{findings.fingerprint}, and the run's is {self.fingerprint}{detail}"
            )

    @property
    def offer_schema(self) -> pa.Schema:
        """The columns of an allocation."""
        return offer_schema(self.rows.frame.schema, self.grids)

    @property
    def rounding(self) -> Rounding:
        """What the grids can change of any total. It is known after the first pass."""
        return Rounding.of(self.tally.counts, self.grids)

    @property
    def kernel(self) -> str:
        """The kernel that the first pass ran on. Executors may differ in what they have."""
        return " and ".join(n for n in ("compiled", "numpy") if self.tally.counts[f"kernel {n}"])

    @property
    def row_checks(self) -> "RowChecks":
        """The checks of one batch of its rows."""
        return RowChecks(dict(self.rows.roles), self.rows.extras, self.grids, self.defaults)

    def _ranges(self) -> Ranges:
        if self.fingerprint is not None:  # only a new input is judged by them
            return {}
        pairs = zip(value_roles(self.rows), (self.grids.money, self.grids.welfare), strict=True)
        return {role: (self.largest[role], grid) for role, grid in pairs}

    def _checker(self) -> Callable[[pa.Table], _CheckedBatch]:
        return partial(_check, self.row_checks, self._ranges())

    def _accept(self, tally: _PassTotals) -> None:
        """Refuse a new input, or warn, for what the first pass found."""
        rows, counts = self.rows, tally.counts
        checks.refuse_or_warn(
            tally.findings if counts else None, drop_invalid=rows.options.drop_invalid
        )
        if counts["rows"] != self.largest["rows"]:  # the grids would be another table's
            raise RunError(
                f"the input had {self.largest['rows']:,.0f} rows, then {counts['rows']:,}: it is "
                "being written to, or differs each time it is computed, or executors do not share "
                "the scratch folder"
            )
        refuse_mistakes(rows, tally.glance, counts)
        for role, (size, grid) in self._ranges().items():
            check_magnitudes(role, rows.roles, counts, size, grid)
        warn_of_emissions(counts, rows.roles)
        if self.defaults.control is None:
            warn_of_control(counts, tally.findings.individuals)


@dataclass(frozen=True)
class RowChecks:
    """All that an executor needs to check a batch of an instance, and to put it on the grids."""

    roles: Mapping[str, str]
    extras: Sequence[ExtraColumns]
    grids: Grids
    defaults: Defaults

    def __call__(self, table: pa.Table) -> Checked:
        hashed = [name for extra in self.extras for name in extra.hashed_numbers]
        return checks.check(table, self.roles, self._check_more, self.defaults.control, hashed)

    def _check_more(self, batch: Batch, flag: Flag) -> None:
        for extra in self.extras:
            extra.check(batch, self.roles, self.defaults.control, flag)
        # Grids without a shift cannot hold the least weights. Only stored runs have such grids.
        if batch.has_weights and self.grids.shift is None:
            weight = batch.values("weight")
            unit = float(self.grids.weight.unit)
            name = checks.label("weight", self.roles)
            problem = f"{name} is too small beside the largest (below {unit:g})"
            flag(problem, (weight > 0) & (weight < unit), "weight")


def _own_columns(rows: Rows, grids: Grids) -> list[str]:
    """The names that the run's tables use."""
    own = [*ALLOCATION, *RESERVED, *tie_keys(grids.terms), *plan_keys(grids.terms)]
    own += [each.name for each in optional_columns(grids)]
    if grids.terms.propensities:  # a log is read by that column, even after a hold-out alone
        own.append(ON_PLAN)
    for extra in rows.extras:
        own += extra.written
    return own


def _per_individual(rows: Rows) -> list[str]:
    """With costs and benefits, the kept columns that vary within no individual."""
    kept = [name for name in rows.frame.schema.names if name.startswith(KEPT)]
    if not kept or not rows.has_costs or rows.options.control not in (None, checks.NONE):
        return []
    varying = rows.frame.select(["individual", *kept]).fold(_varying, or_, by="individual")
    return [name.removeprefix(KEPT) for name in kept if name not in (varying or ())]


def _varying(table: pa.Table) -> set[str]:
    people = arrays.runs(table["individual"])
    first = table.take(people.spread(people.starts))
    return {name for name in table.column_names if arrays.unequal(table[name], first[name]).any()}


def _check(row_checks: RowChecks, ranges: Ranges, table: pa.Table) -> _CheckedBatch:
    roles, grids, defaults = row_checks.roles, row_checks.grids, row_checks.defaults
    checked = row_checks(table)
    choices = Choices.of(checked.batch, grids, defaults) if checked.findings.individuals else None
    counts = Counter({"rows": table.num_rows, f"kernel {backend.name()}": 1})
    glance = Glance()
    if choices and ranges:  # a later pass needs only the fingerprint
        everyone = np.arange(len(choices.people))
        counts["people"] = int(choices.headcount().sum())
        counts["baseline"] = int(choices.weighted(choices.baseline, everyone, up=False).sum())
        for role, (largest, grid) in ranges.items():
            values = checked.batch.values(role)
            counts.update(count_magnitudes(role, values, largest, grid))
        counts.update(count_errors(choices))
        if roles.keys() & _WELFARE:
            counts.update(count_signs(checked.batch))
        if choices.has_costs:
            counts.update(count_free(checked.batch))
        if roles.keys() & {*_WELFARE, "emissions"}:
            glance = Glance.at(checked.batch)
    return choices, checked.rejected, _PassTotals(checked.findings, counts, glance)


def _made_of(
    check: Callable[[pa.Table], _CheckedBatch], kernel: Callable[[Choices], T], table: pa.Table
) -> T | None:
    choices = check(table)[0]
    return None if choices is None else kernel(choices)


def _apply(
    kernel: Callable[[Choices], Output[T]], batch: _CheckedBatch
) -> Output[tuple[_PassTotals, list[T]]]:
    choices, rejected, tally = batch
    if choices is None:
        return {"rejected": rejected}, (tally, [])
    tables, result = kernel(choices)
    return {**tables, "rejected": rejected}, (tally, [result])


def _merge(
    merge: Merge[T], left: tuple[_PassTotals, list[T]], right: tuple[_PassTotals, list[T]]
) -> tuple[_PassTotals, list[T]]:
    results = left[1] + right[1]
    return left[0] + right[0], [merge(*results)] if len(results) == 2 else results

"""Reading a run's input again, as the run read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from persincent_spark.allocation.choices import Choices, check_for
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.summary import Summary
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.errors import InputError
from persincent_spark.tables.checks import Findings
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.rows import Rows, read_rows
from persincent_spark.tables.sources import CATALOGUE, open_source

T = TypeVar("T")


@dataclass(frozen=True)
class Recorded:
    """A run's input. Each pass hands a kernel valid individuals, and confirms the fingerprint."""

    rows: Rows
    grids: Grids
    fingerprint: str

    def scan(
        self,
        kernel: Callable[[Choices], tuple[Mapping[str, pa.Table], T]],
        schemas: Mapping[str, pa.Schema],
        merge: Callable[[T, T], T],
    ) -> tuple[dict[str, Frame], T]:
        checking = partial(_checking, kernel, dict(self.rows.roles), self.grids)
        frames, note = self.rows.frame.scan(
            checking, schemas, partial(_merge, merge), by="individual"
        )
        findings, results = note or (Findings(), [])
        self.confirm(findings)
        return frames, results[0]

    def confirm(self, findings: Findings) -> None:
        invalid = findings.faults and not self.rows.options.drop_invalid
        if invalid or findings.fingerprint != self.fingerprint:
            detail = f"\n{findings.describe()}" if invalid else ""
            raise InputError(
                f"{self.rows.location or 'this table'} is not the run's input: its fingerprint is "
                f"{findings.fingerprint}, and the run's is {self.fingerprint}{detail}"
            )

    def fold(self, kernel: Callable[[Choices], T], merge: Callable[[T, T], T]) -> T:
        return self.scan(lambda choices: ({}, kernel(choices)), {}, merge)[1]


def _checking(
    kernel: Callable[[Choices], tuple[Mapping[str, pa.Table], T]],
    roles: Mapping[str, str],
    grids: Grids,
    table: pa.Table,
) -> tuple[Mapping[str, pa.Table], tuple[Findings, list[T]]]:
    checked = check_for(grids, table, roles)
    if not checked.findings.individuals:
        return {}, (checked.findings, [])
    tables, result = kernel(Choices.of(checked.batch, grids))
    return tables, (checked.findings, [result])


def _merge(
    merge: Callable[[T, T], T], left: tuple[Findings, list[T]], right: tuple[Findings, list[T]]
) -> tuple[Findings, list[T]]:
    results = left[1] + right[1]
    return left[0] + right[0], [merge(*results)] if len(results) == 2 else results


def reopen(summary: Summary, engine: Engine, table: Any = None, **changed: Any) -> Recorded:
    """`table`, or else the input at its recorded location. `changed` overrides its options."""
    table = summary.input["location"] if table is None else table
    if table is None:
        raise InputError("this run was solved from a table in memory: give it again with --input")
    options = TableOptions(**summary.input["options"] | changed)
    grids = Grids.of(summary.grid_decimals, summary.settings["round_to"])
    return Recorded(read_rows(table, options, engine), grids, summary.input["fingerprint"])


def is_there(summary: Summary, engine: Engine) -> bool:
    """Whether something still stands at the recorded location: then a fault is a change in it."""
    location, options = summary.input["location"], TableOptions(**summary.input["options"])
    if location is None:
        return False
    try:
        if not location.startswith(CATALOGUE):
            store, path = engine.locate(location)
            if store.exists(path):
                return True
        open_source(location, options, engine)  # a glob, or a catalogue table
    except InputError:
        return False
    return True

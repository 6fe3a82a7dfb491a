"""The facilities, and what their loads do to their delays: a table of curves, or a function."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.allocation.congestion.trips import DELAY_COST, FACILITY, LOAD, Facilities
from persincent_spark.allocation.grids import Grids, measure
from persincent_spark.display import listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Engine
from persincent_spark.engines.expressions import Expr, col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.tables.limit_columns import as_filter_text
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers.base import Source
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import NO_VALUE, UNREADABLE, Kind, find_header, read_columns

MOST_FACILITIES = 100_000
DEFAULTS = {"other_load": 0.0, "alpha": 0.15, "beta": 4.0}  # the Bureau of Public Roads' curve
PROBES = (-3, -1, 0, 1, 3)  # in typical records: where a function is called, around a plan's loads
SAME_DELAY = 1e-6  # how near to 1 a function must be at today's loads
_NUMBERS = ("capacity", *DEFAULTS)


def _refuse(problem: str, names: Sequence[Any]) -> None:
    if names:
        raise InputError(f"congestion: {problem}: {listed(names, 5)}")


class FacilityFault(NamedTuple):
    """A value in the table of facilities that is of no use. It matters once a row needs it."""

    facility: str
    problem: str
    value: str


@dataclass(frozen=True)
class Network:
    """The facilities. Loads are those of the input's people, without `other_load`."""

    names: Sequence[str]  # as filters compare them
    curves: Mapping[str, Floats] | None = None  # `capacity` and each of DEFAULTS
    location: str | None = None
    function: Callable[[Any], Any] | None = None
    labels: Sequence[Any] = ()  # for the function: the names, as the input has them
    largest_cost: float = 0.0  # of the input's delay costs
    largest_load: float = 1.0  # that one person adds
    load_grid: Grid | None = None  # for the loads of whole records, if a column gives them
    faults: Sequence[FacilityFault] = field(default_factory=list)  # until it is fitted to an input

    @property
    def facilities(self) -> Facilities:
        return Facilities(self.names, self.load_grid)

    def grid(self, grids: Grids) -> Grid:
        """The grid on which loads are added up."""
        return self.load_grid or grids.people

    @property
    def is_inert(self) -> bool:
        """Whether no load can change any delay."""
        if not self.names:
            return True
        if not self.curves:
            return False
        return not (self.curves["alpha"] * self.curves["beta"]).any()

    @property
    def headroom(self) -> float:
        """The most by which delays may change a utility."""
        return 0.0 if self.is_inert else self.largest_cost * MOST_RATIO

    def check_today(self, today: Floats) -> None:
        """Refuse curves or a function that give today's loads no usable delay."""
        if self.curves:
            wrong = self._named(~np.isfinite(self.delays(today, today)))
            _refuse("today's delay is too large to compute, so check the capacity", wrong)
        elif self.names:
            wrong = self._named(np.abs(self._called(today, today) - 1) > SAME_DELAY)
            _refuse("the function must give 1 at today's loads, and does not for", wrong)

    def delays(self, loads: Floats, today: Floats) -> Floats:
        """Each facility's delay. A function's are relative to today's."""
        if self.curves is not None:
            return _delays(self.curves, loads)
        if np.array_equal(loads, today):
            return np.ones(len(loads))
        return self._called(loads, today)

    def ratios(self, loads: Floats, today: Floats) -> Floats:
        """Each facility's delay over today's, up to the most that a plan may cause."""
        return np.minimum(self.delays(loads, today) / self.delays(today, today), MOST_RATIO)

    def near(self, loads: Floats, today: Floats, step: float) -> Callable[[Ints, Floats], Floats]:
        """Some facilities' ratios, for columns of their loads. The one past the last is none.

        A function is too slow to call for each column. It is called a few steps from these `loads`,
        and each facility's values are interpolated.
        """
        if self.curves is None:
            probes = np.maximum(loads + step * np.array(PROBES)[:, None], 0.0)
            ratios = np.array([self.delays(each, today) for each in probes])
            probes = np.column_stack([probes, PROBES])
            ratios = np.column_stack([ratios, np.ones(len(PROBES))])
            return partial(_interpolated, probes, ratios)
        curves = {name: np.append(values, 1.0)[:, None] for name, values in self.curves.items()}
        curves["alpha"][-1] = 0.0
        return partial(_on_curves, curves, np.append(self.delays(today, today), 1.0)[:, None])

    def _named(self, wrong: Bools) -> list[str]:
        return [self.names[at] for at in np.flatnonzero(wrong).tolist()]

    def _called(self, loads: Floats, today: Floats) -> Floats:
        import pandas as pd

        assert self.function
        table = pd.DataFrame({"facility": self.labels, "load": loads, "load_today": today})
        given = self.function(table.copy())
        if isinstance(given, pd.DataFrame) and "facility" in given:
            given = given.set_index("facility").drop(columns=table.columns, errors="ignore")
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        is_by_name = isinstance(given, pd.Series) and not _in_order(given)
        if is_by_name or isinstance(given, Mapping):
            given = self._in_our_order(dict(given.items()))
        try:
            ratios: Floats = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            ratios = np.empty(0)
        if ratios.shape != loads.shape:
            raise InputError(
                f"congestion: the function must give a number for each of the {len(loads):,} "
                f"facilities, not {repr(given)[:200]}"
            )
        not_finite = self._named(~np.isfinite(ratios))
        _refuse("the function gives a value that is not finite for", not_finite)
        _refuse("the function gives a negative value for", self._named(ratios < 0))
        return ratios

    def _in_our_order(self, by_label: Mapping[Any, Any]) -> list[Any]:
        texts = as_filter_text(pa.array([str(label) for label in by_label], pa.string()))
        by_name = dict(zip(texts.to_pylist(), by_label.values(), strict=True))
        lacking = [name for name in self.names if name not in by_name]
        _refuse("the function gives no value for these facilities", lacking)
        return [by_name[name] for name in self.names]


def _delays(curves: Mapping[str, Floats], loads: Floats) -> Floats:
    with np.errstate(over="ignore"):
        power = ((loads + curves["other_load"]) / curves["capacity"]) ** curves["beta"]
        delays: Floats = 1 + curves["alpha"] * np.where(curves["alpha"] > 0, power, 0.0)
    return delays


def _on_curves(curves: Mapping[str, Floats], today: Floats, which: Ints, loads: Floats) -> Floats:
    own = {name: values[which] for name, values in curves.items()}
    return _delays(own, loads) / today[which]


def _interpolated(probes: Floats, ratios: Floats, which: Ints, loads: Floats) -> Floats:
    """Straight lines between the probes, and on past the outermost."""
    found = []
    for at, own in zip(which.tolist(), loads, strict=True):
        known, first = np.unique(probes[:, at], return_index=True)
        values = ratios[first, at]
        left = np.clip(np.searchsorted(known, own, side="right") - 1, 0, len(known) - 2)
        slope = (np.diff(values) / np.diff(known))[left]
        found.append(np.maximum(values[left] + slope * (own - known[left]), 0.0))
    return np.array(found)


def _in_order(values: Any) -> bool:
    """Whether a Series has the rows' numbers for its index, as one computed from the table does."""
    return values.index.name is None and type(values.index).__name__ == "RangeIndex"


def read_network(given: Any, decimal: str | None, engine: Engine) -> Network:
    """From a table or its path, checked against itself; or from a function."""
    if callable(given):
        return Network([], function=given)
    options = FileOptions(decimal=decimal)
    source = open_source(given, options, engine)
    table = read_columns(source, _columns(source), options).fetch(MOST_FACILITIES + 1)
    if not 0 < len(table) <= MOST_FACILITIES:
        raise InputError(f"congestion: the table must list 1 to {MOST_FACILITIES:,} facilities")
    names = as_filter_text(arrays.whole(table["facility"])).to_pylist()
    _refuse("rows without a facility", [at + 1 for at, name in enumerate(names) if name is None])
    repeated = sorted(name for name, count in Counter(names).items() if count > 1)
    _refuse("facilities listed twice", repeated)
    _refuse("these names mean no facility", [name for name in names if name in NO_VALUE])
    curves = {}
    faults: list[FacilityFault] = []
    for column in _NUMBERS:
        curves[column], found = _numbers(table, column, names)
        faults += found
    return Network(names, curves, source.location, faults=faults)


def _columns(source: Source) -> dict[str, tuple[str, Kind]]:
    """The columns to read from a table of facilities."""
    headers = {name: find_header(source, name) for name in ("facility", *_NUMBERS)}
    if not (headers["facility"] and headers["capacity"]):
        raise InputError(
            "congestion needs the columns facility and capacity; "
            f"this table has {listed(source.headers)}"
        )
    unused = [header for header in source.named if header not in headers.values()]
    absent = [name for name, header in headers.items() if not header]
    if unused and absent:
        raise InputError(
            f"congestion: the table has {listed(unused, 5)} and lacks {listed(absent)}, so a "
            "header may be misspelt. Add what it lacks, or remove the others to use the defaults"
        )
    return {
        name: (header, "number" if name in _NUMBERS else "text")
        for name, header in headers.items()
        if header
    }


def _numbers(
    table: pa.Table, column: str, names: Sequence[str]
) -> tuple[Floats, list[FacilityFault]]:
    """One column of the table of facilities, and what is wrong in it."""
    if column not in table.column_names:
        return np.full(len(names), DEFAULTS[column]), []
    values = arrays.to_numpy(table[column])
    texts = table[UNREADABLE + column].to_pylist()
    if column == "other_load":
        is_empty = np.array([text is None or text in NO_VALUE for text in texts])
        values = np.where(is_empty & np.isnan(values), 0.0, values)

    def faults_where(wrong: Bools, problem: str) -> list[FacilityFault]:
        faults = []
        for at in np.flatnonzero(wrong).tolist():
            number = "empty" if math.isnan(values[at]) else str(values[at])
            faults.append(FacilityFault(names[at], f"{column} {problem}", texts[at] or number))
        return faults

    faults = faults_where(~(np.abs(values) <= LARGEST_AMOUNT), "is not a finite number")
    if column == "capacity":
        faults += faults_where(values <= 0, "is not positive")
    else:
        faults += faults_where(values < 0, "is negative")
    return values, faults


def _finite_or_zero(column: str) -> Expr:
    """The checks of the rows name any value that is not finite."""
    return (col(column) < math.inf).choose(col(column), 0.0)


def fitted_to(network: Network, rows: Rows) -> Network:
    """One aggregate over the input. It refuses unknown facilities, or lists a function's."""
    columns = [name for name in (DELAY_COST, LOAD) if name in rows.frame.schema.names]
    largest: Aggregates = {name: ("max", _finite_or_zero(name)) for name in columns}
    used = rows.frame.where(~col(FACILITY).is_null()).total([FACILITY], largest)
    found = used.fetch(2 * MOST_FACILITIES).sort_by(FACILITY)
    labels = _labels(found[FACILITY])
    most = {}
    for name in columns:
        most[name] = max(pc.max(found[name]).as_py() or 0.0, 0.0)
        if most[name] * MOST_RATIO > LARGEST_AMOUNT:
            raise InputError(f"congestion: {name} has values as large as {most[name]:g}")
    network = replace(network, largest_cost=most[DELAY_COST])
    if LOAD in most:
        sizes = measure(rows)
        load = most[LOAD] or 1.0
        grid = Grid.fit(load * sizes.get("weight", 1.0), sizes["rows"])
        network = replace(network, largest_load=load, load_grid=grid)
    if network.function:
        return replace(network, names=list(labels), labels=list(labels.values()))
    known = set(network.names)
    unknown = [name for name in labels if name not in known]
    _refuse("the input has facilities that the table of facilities lacks", unknown)
    return _without_faults(network, labels.keys())


def _labels(facilities: pa.ChunkedArray) -> dict[str, Any]:
    """The input's facilities as it has them, by their names as filters compare them."""
    texts = as_filter_text(arrays.whole(facilities)).to_pylist()
    labels = {}
    for text, label in zip(texts, facilities.to_pylist(), strict=True):
        if text and text not in NO_VALUE:
            # pandas holds a column of integers with gaps as floats.
            is_integer = isinstance(label, float) and label.is_integer()
            labels[text] = int(label) if is_integer else label
    if len(labels) > MOST_FACILITIES:
        raise InputError(f"congestion: the input has over {MOST_FACILITIES:,} facilities")
    if not labels:
        warn("no row of the input has a facility, so congestion changes nothing")
    return labels


def _without_faults(network: Network, used: Set[str]) -> Network:
    """Refuse a faulty facility that some row uses, and leave out the others."""
    needed = [each for each in network.faults if each.facility in used]
    if needed:
        alike = [each for each in needed if each.problem == needed[0].problem]
        _refuse(needed[0].problem, [f"{each.facility} ({each.value})" for each in alike])
    faulty = {each.facility for each in network.faults}
    kept = [at for at, name in enumerate(network.names) if name not in faulty]
    curves = {name: values[kept] for name, values in (network.curves or {}).items()}
    return replace(network, names=[network.names[at] for at in kept], curves=curves, faults=[])

"""A run's period, cut into bins by its column of arrivals; and paths from totals by bin."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.display import counted
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.serving.pacing.plan import CLOCKS, RunPeriod
from persincent_spark.tables.arrivals import ARRIVAL, moments_of

BINS = 672  # the quarters of an hour in a week
MOST_PARTS = 256  # of a path,
USES_A_PART = 10  # each of which stands for at least so many
# Arrivals are strays if a gap of this share of the period sets them apart, and their own share is
# below so much of the gap's. Missing times that were written as 0 are such.
LEAST_GAP, MOST_STRAYS = 0.1, 0.2
SECONDS, BIN = "_seconds", "_bin"
_CLOCK = "_clock"


@dataclass(frozen=True)
class Timeline:
    """The bins that anyone came in. `starts` and `ends` are those of each one's arrivals."""

    starts: Floats
    ends: Floats
    clock: str

    def bins(self, seconds: Floats) -> Ints:
        """Strays count in the nearest one."""
        return np.maximum(np.searchsorted(self.starts, seconds, side="right") - 1, 0)

    def path(self, by_bin: Floats, count: float) -> list[float]:
        """That of `count` uses which add up to these amounts."""
        used = np.flatnonzero(by_bin)
        if not len(used):
            return []
        running = np.cumsum(by_bin[used], dtype=np.float64)
        totals = np.column_stack([np.append(0.0, running[:-1]), running]).ravel()
        moments = np.column_stack([self.starts[used], self.ends[used]]).ravel()
        parts = int(np.clip(count // USES_A_PART, 1, MOST_PARTS))
        found = np.interp(np.linspace(0, running[-1], parts + 1), totals, moments)
        places = (found - self.starts[0]) / (self.ends[-1] - self.starts[0])
        return np.clip(places, 0, 1).round(5).tolist()  # type: ignore[no-any-return]

    def period(self, heads: Floats, count: float) -> RunPeriod:
        """`heads` are the arrivals in each bin."""
        first, last = float(self.starts[0]), float(self.ends[-1])
        return RunPeriod(first, last, self.clock, self.path(heads, count))


def with_seconds(allocation: Frame) -> Frame:
    """With SECONDS in place of its arrivals."""
    others = [each for each in allocation.schema if each.name != ARRIVAL]
    schema = pa.schema([*others, (SECONDS, pa.float64()), (_CLOCK, pa.int64())])
    return allocation.map(_with_seconds, schema)


def _with_seconds(table: pa.Table) -> pa.Table:
    seconds, clock = moments_of(table[ARRIVAL])
    others = table.select([name for name in table.column_names if name != ARRIVAL])
    return others.append_column(SECONDS, pa.array(seconds)).append_column(_CLOCK, pa.array(clock))


def with_bins(rows: Frame, timeline: Timeline) -> Frame:
    """With each row's BIN."""
    return rows.map(partial(_with_bins, timeline), rows.schema.append(pa.field(BIN, pa.int64())))


def _with_bins(timeline: Timeline, table: pa.Table) -> pa.Table:
    return table.append_column(BIN, pa.array(timeline.bins(arrays.to_numpy(table[SECONDS]))))


def timeline_of(rows: Frame) -> Timeline | None:
    """For a frame from `with_seconds`. None if everyone came at once."""
    spans: Aggregates = {
        "start": ("min", SECONDS),
        "end": ("max", SECONDS),
        "count": ("count", SECONDS),
    }
    by_clock = rows.total([_CLOCK], spans).fetch().to_pylist()
    if len(by_clock) > 1:
        raise InputError(
            "the arrivals mix numbers, times with a zone and times without one: write them alike"
        )
    (whole,) = by_clock
    first, last, clock = whole["start"], whole["end"], CLOCKS[whole[_CLOCK]]
    while first < last:
        edges = np.linspace(first, last, BINS + 1)
        inside = rows.select([SECONDS]).where((col(SECONDS) >= first) & (col(SECONDS) <= last))
        bins = with_bins(inside, Timeline(edges[:-1], edges[1:], clock)).total([BIN], spans)
        starts, ends, counts = map(arrays.to_numpy, bins.fetch().sort_by(BIN).select(list(spans)))
        kept = _without_strays(starts, ends, counts)
        if len(starts[kept]) < len(starts):
            first, last = float(starts[kept][0]), float(ends[kept][-1])
            continue
        if strays := whole["count"] - int(counts.sum()):
            warn(f"the policy's period leaves out {counted(strays, 'arrival')} far from all others")
        if (starts == ends).all():  # dates or hours, each of which lasts until the next
            ends = starts + np.diff(starts).min()
        return Timeline(starts, ends, clock)
    warn("next to all arrivals are at the same moment, so the policy has no path over time")
    return None


def _without_strays(starts: Floats, ends: Floats, counts: Ints) -> slice:
    gaps = (starts[1:] - ends[:-1]) / (ends[-1] - starts[0])
    before = np.cumsum(counts)[:-1] / counts.sum()
    is_wide = gaps >= LEAST_GAP
    early = np.flatnonzero(is_wide & (before < MOST_STRAYS * gaps))
    late = np.flatnonzero(is_wide & (1 - before < MOST_STRAYS * gaps))
    return slice(early[-1] + 1 if len(early) else 0, late[0] + 1 if len(late) else None)

"""How much of a pacer's period has passed, and what share of each total is due by then."""

import math
import numbers
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

from persincent_spark.errors import InputError
from persincent_spark.serving.pacing.plan import PacingPlan, PlannedUse, RunPeriod

Moment = datetime | date | str | float
DAY = 86_400.0
FEW_USES = 10  # a path from so few is half its own, and half that of all the spend
LEAST_COVERED = 0.6  # of the period, by the run's arrivals, for their clock times to be kept


@dataclass(frozen=True)
class Period:
    """From `start` to `end`, in seconds since 1970 or in the caller's own numbers."""

    start: float
    end: float
    # For times: by how many seconds the wall clock is ahead of UTC, at the start.
    utc_offset: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not 0 < self.end - self.start < math.inf:
            raise InputError(
                f"end must be after start, but they are {self.text(self.end)} and "
                f"{self.text(self.start)}"
            )

    @classmethod
    def of(cls, start: Moment, end: Moment) -> "Period":
        """A date as the end includes that day."""
        first, last = _parsed("start", start), _parsed("end", end)
        if isinstance(first, float) != isinstance(last, float):
            raise InputError("start and end must both be times, or both be numbers")
        if isinstance(first, float):
            return cls(first, seconds_of("end", last))
        if type(last) is date:
            last += timedelta(days=1)
        begins = seconds_of("start", first)
        zone = getattr(first, "tzinfo", None)
        offset = datetime.fromtimestamp(begins, UTC).astimezone(zone).utcoffset() or timedelta()
        return cls(begins, seconds_of("end", last), offset.total_seconds())

    def text(self, moment: float) -> str:
        """For a message."""
        if self.utc_offset is None or abs(moment) > 1e10:
            return f"{moment:.15g}"
        return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")

    def progress(self, moment: float) -> float:
        """The share of it that has passed."""
        if not self.start <= moment <= self.end:
            raise InputError(
                f"the time {self.text(moment)} is outside the pacer's period, from "
                f"{self.text(self.start)} to {self.text(self.end)}. It is the present, unless "
                "at= gives another"
            )
        return (moment - self.start) / (self.end - self.start)


def _parsed(name: str, moment: object) -> date | float:
    if isinstance(moment, date) and moment == moment:  # pandas' NaT differs from itself
        return moment
    if isinstance(moment, numbers.Real | Decimal) and not isinstance(moment, bool):
        if math.isfinite(moment):
            return float(moment)
    else:
        text = str(moment).strip()
        try:
            return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
        except ValueError:
            pass
    raise InputError(f"{name} must be a time, a date or a number, not {moment!r}")


def seconds_of(name: str, moment: object) -> float:
    """A number as it is, and a time since 1970. One without a zone is in this machine's."""
    if type(moment) is float and math.isfinite(moment):
        return moment
    parsed = _parsed(name, moment)
    if isinstance(parsed, datetime):
        return datetime.timestamp(parsed)  # pandas' own method would take it for UTC
    if isinstance(parsed, date):
        return datetime.combine(parsed, time()).timestamp()
    return parsed


class Polyline:
    """A rising function through some points, which is level outside them."""

    def __init__(self, xs: Sequence[float], ys: Sequence[float]) -> None:
        self.xs, self._ys = xs, ys

    @classmethod
    def of_path(cls, places: Sequence[float]) -> "Polyline":
        """From a place to the share that is used by then."""
        return cls(places, [at / (len(places) - 1) for at in range(len(places))])

    def __call__(self, x: float) -> float:
        xs, ys = self.xs, self._ys
        after = bisect_right(xs, x)
        if after == 0:
            return ys[0]
        if after == len(xs):
            return ys[-1]
        before = after - 1
        return ys[before] + (ys[after] - ys[before]) * (x - xs[before]) / (xs[after] - xs[before])


class Schedule:
    """The run's paths, laid over a pacer's `period`, or over its arrivals if it has none."""

    def __init__(self, plan: PacingPlan, period: Period | None) -> None:
        self._spend = plan.spend.path
        self._progress: Polyline | None = None  # at a place of the run's period
        if plan.period is not None:
            self._spend = self._spend or plan.period.arrivals
            if period is None:
                self._progress = Polyline.of_path(plan.period.arrivals)
            else:
                self._progress = Polyline([0.0, 1.0], _span_within(period, plan.period))

    def due_share(self, use: PlannedUse) -> Polyline | None:
        """From the pacer's progress to the share of this total that is due. None if they agree."""
        if self._progress is None:
            return None
        own, spend = (
            Polyline.of_path([self._progress(place) for place in path])
            for path in (use.path or self._spend, self._spend)
        )
        trust = use.count**2 / (use.count**2 + FEW_USES**2)
        xs = sorted({0.0, *own.xs, *spend.xs, 1.0})
        return Polyline(xs, [trust * own(x) + (1 - trust) * spend(x) for x in xs])


def _span_within(period: Period, run: RunPeriod) -> list[float]:
    """Where the run's first and last arrivals fall in the period, from 0 to 1.

    A shop that opens at 9 has no arrival at midnight. So if the run's arrivals, moved by whole days
    or periods, fill most of the period, they keep their times. If not, they are stretched over it.
    """
    length = period.end - period.start
    start = period.start + (period.utc_offset or 0.0) if run.clock == "wall" else period.start
    has_times = run.clock != "number" or period.utc_offset is not None
    cycle = min(DAY, length) if has_times else length
    first = (run.first - start) % cycle / length
    last = first + (run.last - run.first) / length
    if last <= 1 + 1e-9 and last - first >= LEAST_COVERED * (1 if length > DAY else 0.5):
        return [first, min(last, 1.0)]
    return [0.0, 1.0]

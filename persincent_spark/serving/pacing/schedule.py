"""How much of a pacer's period has passed, and what share of each total is due by then."""

import math
import numbers
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial

from persincent_spark.errors import InputError
from persincent_spark.serving.pacing.plan import PacingPlan, PlannedUse, RunPeriod

Moment = datetime | date | str | float
DAY = 86_400.0
FEW_USES = 10  # a path from so few is half its own, and half that of all the spend
LEAST_COVERED = 0.6  # of the period, by the run's arrivals, for them to keep their places
STRAGGLERS = 0.25  # of a day's arrivals: fewer on the run's last day do not make it a day
EPOCH_SECONDS = (1e9, 1e10)  # numbers between these are taken for seconds since 1970


@dataclass(frozen=True)
class Period:
    """From `start` to `end`, in seconds since 1970 or in the caller's own numbers."""

    start: float
    end: float
    # For times: by how many seconds the wall clock is ahead of UTC, at the start.
    utc_offset: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not 0 < self.end - self.start < math.inf:
            raise InputError(f"end must be after start, which is {self.text(self.start)}")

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
        self._laid: Callable[[Sequence[float]], Polyline | None] | None = None
        self._spend: Polyline | None = None
        run = plan.period
        if run is None:
            return
        if period is None:
            self._laid = partial(_stretched, Polyline.of_path(run.arrivals))
        elif _goes_by_days(run, period):
            self._laid = _ByDays(run, period)
        else:
            self._laid = partial(_stretched, Polyline([0.0, 1.0], _span_within(period, run)))
        self._spend = self._laid(plan.spend.path or run.arrivals)

    def due_share(self, use: PlannedUse) -> Polyline | None:
        """From the pacer's progress to the share of this total that is due. None if they agree."""
        spend = self._spend
        if self._laid is None or spend is None or not use.path:
            return spend
        own = self._laid(use.path) or spend
        trust = use.count**2 / (use.count**2 + FEW_USES**2)
        xs = sorted({0.0, *own.xs, *spend.xs, 1.0})
        return Polyline(xs, [trust * own(x) + (1 - trust) * spend(x) for x in xs])


def _stretched(progress: Polyline, path: Sequence[float]) -> Polyline:
    return Polyline.of_path([progress(place) for place in path])


def _start_by(run: RunPeriod, period: Period) -> float:
    """The period's start, on the run's clock."""
    return period.start + (period.utc_offset or 0.0) if run.clock == "wall" else period.start


def _span_within(period: Period, run: RunPeriod) -> list[float]:
    """Where the run's first and last arrivals fall in the period, from 0 to 1.

    Hours 7 to 165 keep their places in a period from 168 to 336. Others are stretched over it.
    """
    length = period.end - period.start
    cycle = length if period.utc_offset is None else min(DAY, length)
    first = (run.first - _start_by(run, period)) % cycle / length
    last = first + (run.last - run.first) / length
    if last <= 1 + 1e-9 and last - first >= LEAST_COVERED:
        return [first, min(last, 1.0)]
    return [0.0, 1.0]


def _goes_by_days(run: RunPeriod, period: Period) -> bool:
    """Whether both are in times, and one is long enough to have a daily wave."""
    has_times = run.clock != "number" or EPOCH_SECONDS[0] < run.first < EPOCH_SECONDS[1]
    span, length = run.last - run.first, period.end - period.start
    is_long = span >= DAY / 4 and max(span, length) >= 0.9 * DAY
    return has_times and period.utc_offset is not None and is_long


class _ByDays:
    """Stretches the run's days over the period's, and keeps the times within each day."""

    def __init__(self, run: RunPeriod, period: Period) -> None:
        self._span, self._length = run.last - run.first, period.end - period.start
        # How far into each of the run's days those of the period begin.
        self._phase = (_start_by(run, period) - run.first) % DAY
        whole = math.floor(self._span / DAY)
        on_last_day = 1 - Polyline.of_path(run.arrivals)(whole * DAY / self._span)
        self._run_days = whole if on_last_day * whole < STRAGGLERS < whole else whole + 1
        self._days = max(round(self._length / DAY), 1)

    def __call__(self, path: Sequence[float]) -> Polyline | None:
        """None if the plan used nothing at the period's times of day."""
        used = Polyline.of_path([place * self._span for place in path])
        turns = {(x - self._phase) % DAY for x in (0.0, *used.xs)}
        xs, ys = [0.0], [0.0]
        for day in range(math.ceil(self._length / DAY)):
            weights = self._weights(min(day, self._days - 1))
            last = min(DAY, self._length - day * DAY)
            before = ys[-1]
            for since in sorted(each for each in {*turns, last} if 0 < each <= last):
                xs.append((day * DAY + since) / self._length)
                parts = (weight * self._used(used, at, since) for at, weight in weights.items())
                ys.append(max(before + sum(parts), ys[-1]))
        return Polyline(xs, [y / ys[-1] for y in ys]) if ys[-1] > 0 else None

    def _weights(self, day: int) -> dict[int, float]:
        """How much of each of the run's days falls on this one of the period."""
        low, high = (at * self._run_days / self._days for at in (day, day + 1))
        return {at: min(high, at + 1) - max(low, at) for at in range(int(low), math.ceil(high))}

    def _used(self, used: Polyline, day: int, since: float) -> float:
        """On that day of the run, at the times of day of the period's first `since` seconds."""
        begins, until = day * DAY, self._phase + since
        wrapped = used(begins + max(until - DAY, 0.0)) - used(begins)
        return used(begins + min(until, DAY)) - used(begins + self._phase) + wrapped

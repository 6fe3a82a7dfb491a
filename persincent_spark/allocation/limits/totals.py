"""A limit, and how a solution stands to it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Limit:
    """Bounds on the total of a measure over the rows that pass a filter, or on a ratio of two."""

    name: str
    measure: str
    min: float | None
    max: float | None
    per: str | None
    where: dict[str, list[str]]  # by column: the values that pass

    @property
    def denominator(self) -> str:
        """The measure below a ratio's line."""
        return self.measure if self.per in (None, "total") else str(self.per)

    @property
    def spend_cap(self) -> float | None:
        """Its max, if that is an amount of money."""
        return self.max if self.measure == "spend" and self.per is None else None


@dataclass(frozen=True)
class LimitTotals(Limit):
    """A limit, and how a solution stands to it."""

    value: float | None  # None for a ratio to 0
    price: float  # welfare per unit of relaxing it
    binding: bool
    multipliers: dict[str, float]  # of "min" and "max", where they bind: per unit of the measure
    # For a cap on a total that is left to chance: the chance that it is passed.
    risk: float | None = field(default=None, kw_only=True)

    def priced_bounds(self) -> list[tuple[float, float]]:
        """Each bound that binds, with its multiplier, which is negative for the minimum."""
        signs = {"min": -1, "max": 1}
        return [
            (float(getattr(self, side)), signs[side] * m) for side, m in self.multipliers.items()
        ]

"""A result's units, scaled for reading, and its figures and labels as text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from persincent_spark.display import number, rounded_up

LONGEST_LABEL = 40
_LONGEST_UNBROKEN = 11  # of a unit's names, those that stay on one line
_MASS = re.compile(r"(kg|g)(?=$|[\s_]|CO[2₂])", re.IGNORECASE)
_PER_TONNE = {"kg": 1e3, "g": 1e6}
_SIGN = re.compile(r"[A-Z]{0,3}[$€£¥₹₩₪₱₦₺]")  # in English, these stand before the number


def readable(value: float) -> str:
    """As `number`, but never with three decimals: 1.069 reads as a thousand. page.js has a twin."""
    return number(round(value, 2) if 1 <= abs(value) < 10 else value)


@dataclass(frozen=True)
class Unit:
    """A unit to show values in."""

    suffix: str | None
    size: float = 1.0  # in the input's units
    sign: str = ""  # of a currency

    @property
    def name(self) -> str:
        return f"{self.sign} {self.suffix or ''}".strip()

    def scaled(self, value: Any) -> Any:
        return value / self.size

    def all_scaled(self, values: Iterable[float | None]) -> list[float | None]:
        """None stays None."""
        return [None if value is None else self.scaled(value) for value in values]

    def up(self, value: float) -> float:
        """Rounded up to the digits that this unit shows, and still in the input's units."""
        scaled = self.scaled(value)
        return rounded_up(scaled, 2 if 1 <= abs(scaled) < 10 else None) * self.size

    def down(self, value: float) -> float:
        """The same, rounded down."""
        return 0.0 - self.up(-value)

    def signed(self, value: float) -> str:
        """With its currency sign, but without its suffix."""
        text = self.bare(value)
        return f"-{self.sign}{text[1:]}" if text.startswith("-") else self.sign + text

    def text(self, value: float) -> str:
        return f"{self.signed(value)} {self.suffix or ''}".rstrip()

    def span(self, interval: Sequence[float]) -> str:
        """A range, rounded outwards."""
        low, high = interval
        return f"{self.signed(self.down(low))} to {self.text(self.up(high))}"

    def bare(self, value: float) -> str:
        return readable(self.scaled(value))

    def titled(self, what: str) -> str:
        """For an axis or a column."""
        name = self.name
        if len(name) <= _LONGEST_UNBROKEN:
            name = name.replace(" ", "\N{NO-BREAK SPACE}")
        return f"{what} ({name})" if name else what


@dataclass(frozen=True)
class Units:
    """The units of a page."""

    money: Unit
    own: Unit  # of one person's gain: the input's
    total: Unit  # of every gain in a sentence or a table
    price: Unit
    gain: str  # what a gain is called
    noun: str  # "welfare" or "benefit"
    avoided: bool = False  # whether a gain is a fall in emissions

    @classmethod
    def named(
        cls, money: str | None, welfare: str | None, typical_gain: float, noun: str = "welfare"
    ) -> "Units":
        """Prices are per tonne where gains are in kg or g, and so are totals that reach ten."""
        cash, own = _unit(money), _unit(welfare)
        large = _in_tonnes(own)
        return cls(
            money=cash,
            own=own,
            total=large if abs(typical_gain) >= 10 * large.size else own,
            price=_money_per(cash, large, noun),
            gain="Benefit" if noun == "benefit" else "Welfare gain",
            noun=noun,
        )

    @property
    def is_mass(self) -> bool:
        """Whether the input's gains are in kg or g, so that prices are per tonne."""
        return self.price.size != 1

    @property
    def in_sentences(self) -> Unit:
        """`total`, which says what it is of where it has no name."""
        return self.total if self.total.name else Unit(f"in {self.noun}")

    @property
    def rate(self) -> Unit:
        """Of money per `total`, for a price in a paragraph of gains."""
        return _money_per(self.money, self.total, self.noun)

    def gain_text(self, gain: float) -> str:
        """A gain with its unit."""
        return self.in_sentences.text(gain)

    def cost_text(self, money: float) -> str:
        """A spend or a budget, rounded up: typed back, it buys as much."""
        return self.money.text(self.money.up(money))

    def reached_text(self, gain: float) -> str:
        """A plan's gain, rounded down: typed back as a target, it needs no more money."""
        return self.gain_text(self.total.down(gain))


def _unit(name: str | None) -> Unit:
    if not name:
        return Unit(name)
    name = label(name)
    return Unit(None, sign=name) if _SIGN.fullmatch(name) else Unit(name)


def _in_tonnes(unit: Unit) -> Unit:
    """From "kg CO2", "t CO2". A unit that is not of mass stays as it is."""
    name = unit.suffix or ""
    mass = _MASS.match(name)
    if not mass:
        return unit
    of_what = name[mass.end() :].lstrip(" _")
    return Unit(f"t {of_what}".strip(), _PER_TONNE[mass[1].lower()])


def _money_per(money: Unit, gain: Unit, noun: str) -> Unit:
    per = gain.name or f"unit of {noun}"
    return Unit(f"{money.suffix or ''} per {per}".strip(), 1 / gain.size, money.sign)


def label(value: Any, longest: int = LONGEST_LABEL) -> str:
    """An id or a name on one line. A long one loses its middle: ids often differ at their ends."""
    if value is None:
        text = "(none)"
    elif isinstance(value, bytes):
        text = value.hex()
    else:
        text = str(value)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    tail = longest // 3
    return text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}"


def joined(parts: Sequence[str], most: int = 3) -> str:
    """The first few as a list in a sentence, and how many more there are."""
    if len(parts) > most + 1:
        parts = [*parts[:most], f"{len(parts) - most:,} more"]
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"


def percent(part: float, whole: float) -> str:
    """A share as text. It is never 0% for some, nor 100% for less than all."""
    share = 100 * (part / whole) if whole else 0.0
    if 0 < abs(share) < 0.005:
        return "<0.01%"
    if 99.995 <= share < 100:
        return ">99.99%"
    return f"{share + 0.0:.0f}%" if share in (0, 100) else f"{share:,.2f}%"


def headcount(people: float) -> str:
    """Weighted people, to the nearest person once there are many."""
    return readable(round(people) if people >= 100 else people)


def signed(text: str) -> str:
    """A number's text with + before it if it is positive."""
    return text if text.startswith(("-", "<")) or text in ("0", "0%") else f"+{text}"

"""A result's units, scaled for reading, and its figures and labels as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from persincent_spark.display import number, rounded_up

LONGEST_LABEL = 40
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

    def bare(self, value: float) -> str:
        return readable(self.scaled(value))

    def titled(self, what: str) -> str:
        """For an axis or a column."""
        name = self.name.replace(" ", "\N{NO-BREAK SPACE}") if len(self.name) < 12 else self.name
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
        money, welfare = (unit and label(unit) for unit in (money, welfare))
        own = large = _unit(welfare)
        if welfare and (mass := _MASS.match(welfare)):
            rest = welfare[mass.end() :].lstrip(" _")
            large = Unit(f"t {rest}".strip(), _PER_TONNE[mass[1].lower()])
        cash = _unit(money)
        per = f"{cash.suffix or ''} per {large.name or f'unit of {noun}'}".strip()
        total = large if abs(typical_gain) >= 10 * large.size else own
        gain = "Benefit" if noun == "benefit" else "Welfare gain"
        return cls(cash, own, total, Unit(per, 1 / large.size, cash.sign), gain, noun)

    @property
    def in_sentences(self) -> Unit:
        """`total`, which says what it is of where it has no name."""
        return self.total if self.total.name else Unit(f"in {self.noun}")

    @property
    def rate(self) -> Unit:
        """Of money per `total`, for a price in a paragraph of gains."""
        per = f"{self.money.suffix or ''} per {self.total.name or f'unit of {self.noun}'}"
        return Unit(per.strip(), 1 / self.total.size, self.money.sign)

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
    return Unit(None, sign=name) if name and _SIGN.fullmatch(name) else Unit(name)


def label(value: Any, longest: int = LONGEST_LABEL) -> str:
    """An id or a name on one line. A long one loses its middle: ids often differ at their ends."""
    text = value.hex() if isinstance(value, bytes) else "(none)" if value is None else str(value)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
    tail = longest // 3
    return text if len(text) <= longest else f"{text[: longest - tail - 1]}…{text[-tail:]}"


def joined(parts: Sequence[str], most: int = 3) -> str:
    """The first few as a list in a sentence, and how many more there are."""
    if len(parts) > most + 1:
        parts = [*parts[:most], f"{len(parts) - most:,} more"]
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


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

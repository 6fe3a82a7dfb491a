"""Why an individual gets her offer when limits have prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.solution import LimitTotals, Solution
from persincent_spark.analysis.limit_audit import LimitUse
from persincent_spark.display import number
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Ints

BUDGET = "the budget"
TIED = 1e-9  # of the amounts compared


class Use(NamedTuple):
    """How one of her alternatives bears on each of the run's limits."""

    charges: list[float]  # in welfare per person, over her default
    amounts: list[float]  # for her whole record


def uses_of(
    choices: Choices, rows: Ints, limits: Sequence[LimitTotals], grids: Mapping[str, Grid]
) -> list[Use]:
    """For each of these rows."""
    use, none = LimitUse(choices, grids), [0.0] * len(rows)
    charges = [use.charges([each])[rows].tolist() if each.binding else none for each in limits]
    amounts = [use.added(each, rows).tolist() for each in limits]
    return [
        Use(*([by[at] for by in side] for side in (charges, amounts))) for at in range(len(rows))
    ]


class _Claim(NamedTuple):
    """What an alternative takes of one constraint."""

    name: str
    charge: float
    amount: float
    room: tuple[float, float] | None  # by how much its total may fall and rise; None for a ratio


def _room(least: float | None, most: float | None, value: float) -> tuple[float, float]:
    far = float("inf")
    return -far if least is None else least - value, far if most is None else most - value


@dataclass(frozen=True)
class Priced:
    """One of her alternatives at the run's prices."""

    alternative: Any
    gain: float
    claims: Sequence[_Claim]  # on the budget first
    too_dear_for: str | None = None  # a cap that it alone passes, if the run left such options out

    @classmethod
    def of(
        cls, solution: Solution, offer: Mapping[str, Any], point: tuple[float, float, Any], use: Use
    ) -> "Priced":
        """From her row of the allocation, and the alternative's cost, gain and name."""
        (cost, gain, name), budget = point, solution.budget
        spend, room = cost * offer.get("weight", 1.0), _room(None, budget.max, budget.value)
        claims = [_Claim(BUDGET, float(budget.price) * cost, spend, room)]
        caps = [(BUDGET, spend, budget.max)]
        for each in (each for each in solution.group_limits if each.group == offer["group"]):
            which = f"the {'floor' if each.price < 0 else 'cap'} of her group ({each.group})"
            room = _room(None, each.max, each.value)
            claims.append(_Claim(which, float(each.price) * cost, spend, room))
            caps.append((f"the cap of her group ({each.group})", spend, each.max))
        for limit, charge, amount in zip(solution.limits or (), *use, strict=True):
            left = None if limit.per else _room(limit.min, limit.max, limit.value or 0.0)
            claims.append(_Claim(f"the limit {limit.name!r}", charge, amount, left))
            caps.append((claims[-1].name, amount, limit.spend_cap))
        passed = [cap for cap, use, most in caps if most is not None and use > most * (1 + TIED)]
        return cls(name, gain, claims, passed[0] if passed and solution.oversized else None)

    def charged(self, name: str, charge: float) -> "Priced":
        """With one more price, on a total that has no bounds."""
        return replace(self, claims=[*self.claims, _Claim(name, charge, 0.0, None)])

    @property
    def net_gain(self) -> float:
        """Its gain less all charges."""
        net = self.gain - sum(each.charge for each in self.claims)
        return net if abs(net) > TIED * abs(self.gain) else 0.0

    def over(self, held: "Priced") -> list[_Claim]:
        """What it takes beyond the alternative that she holds."""
        return [
            own._replace(charge=own.charge - other.charge, amount=own.amount - other.amount)
            for own, other in zip(self.claims, held.claims, strict=True)
        ]

    def obstacle(self, held: "Priced") -> tuple[str, str] | None:
        """If it gains more than `held`: what keeps her from it, and how.

        It is the budget's price only if that alone would.
        """
        more, claims = self.gain - held.gain, self.over(held)
        if more <= 0:
            return None
        if self.too_dear_for is not None:
            return self.too_dear_for, f"that alone costs more than {self.too_dear_for} allows"
        budget, charged = claims[0], sum(each.charge for each in claims)
        top = max(claims[1:], key=lambda each: each.charge, default=budget)
        top = budget if budget.charge >= more * (1 - TIED) or top.charge <= 0 else top
        if charged > more * (1 + TIED):
            rest = charged - top.charge
            others = f", and other prices {number(rest)}" * (abs(rest) > TIED * more)
            return top.name, f"the price of {top.name} charges {number(top.charge)}{others}"
        broken = [c for c in claims if c.room and not c.room[0] <= c.amount <= c.room[1]]
        if broken:
            top = top if top in broken else broken[0]
            return (
                top.name,
                f"records move whole, and hers does not fit {top.name} beside the others",
            )
        if top.charge > 0:
            return top.name, f"records move whole, and others took what {top.name} allows"
        return "whole records", "records move whole, and the search found no place for hers"


def reason(options: Sequence[Priced], held: Priced) -> str:
    """In a few sentences. `options` are those that she could have been given."""
    said = []
    others = sorted((each for each in options if each is not held), key=lambda o: -o.net_gain)
    for other in (each for each in others if each.gain <= held.gain and not each.too_dear_for):
        budget, *claims = other.over(held)
        top = max(claims, key=lambda each: each.charge, default=None)
        if top and top.charge > 0 and other.gain - held.gain > budget.charge + TIED * top.charge:
            said.append(
                f"At the budget's price alone, {other.alternative} would do better, but the price "
                f"of {top.name} favours {held.alternative} by {number(top.charge)}."
            )
            break
    better = [(each, found) for each in others if (found := each.obstacle(held))]
    for other, (_, how) in sorted(better, key=lambda pair: pair[1][0] == BUDGET)[:3]:
        more = number(other.gain - held.gain)
        said.append(f"On {other.alternative} she would gain {more} more, but {how}.")
    return " ".join(said) or "No alternative that she may be offered gains more."

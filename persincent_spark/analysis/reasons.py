"""Why an individual gets her offer, when constraints beside the budget have prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from persincent_spark.allocation.solution import THE_BUDGET, TIED, Claim
from persincent_spark.display import number

MOST_OBSTACLES = 3  # that a reason names


class Obstacle(NamedTuple):
    """What keeps her from an alternative that gains more."""

    name: str
    how: str  # a clause


@dataclass(frozen=True)
class PricedOption:
    """One of her alternatives at the run's prices."""

    alternative: Any
    gain: float
    claims: Sequence[Claim]  # on the budget first
    may_be_oversized: bool  # whether the run left out the options that alone pass a cap

    @property
    def too_dear_for(self) -> str | None:
        """The cap for which the run left it out, if it did."""
        if not self.may_be_oversized:
            return None
        return next((each.too_dear_for for each in self.claims if each.too_dear_for), None)

    @property
    def net_gain(self) -> float:
        """Its gain less all charges."""
        net = self.gain - sum(each.charge for each in self.claims)
        return net if abs(net) > TIED * abs(self.gain) else 0.0

    def beyond(self, held: "PricedOption") -> list[Claim]:
        """What it takes beyond the alternative that she holds."""
        return [
            own._replace(charge=own.charge - other.charge, amount=own.amount - other.amount)
            for own, other in zip(self.claims, held.claims, strict=True)
        ]

    def obstacle(self, held: "PricedOption") -> Obstacle | None:
        """None unless it gains more than `held`. The budget is named only if it alone would do."""
        more = self.gain - held.gain
        if more <= 0:
            return None
        if cap := self.too_dear_for:
            return Obstacle(cap, f"that alone costs more than {cap} allows")
        claims = self.beyond(held)
        budget = claims[0]
        top = max(claims[1:], key=lambda each: each.charge, default=budget)
        if budget.charge >= more * (1 - TIED) or top.charge <= 0:
            top = budget
        charged = sum(each.charge for each in claims)
        if charged > more * (1 + TIED):
            how = f"the price of {top.name} charges {number(top.charge)}"
            if abs(charged - top.charge) > TIED * more:
                how += f", and other prices {number(charged - top.charge)}"
            return Obstacle(top.name, how)
        return _for_whole_records(claims, top)


def _for_whole_records(claims: Sequence[Claim], top: Claim) -> Obstacle:
    """The prices would buy the move, and `top` charges it most."""
    broken = [
        each for each in claims if each.room and not each.room[0] <= each.amount <= each.room[1]
    ]
    if broken:
        name = top.name if top in broken else broken[0].name
        return Obstacle(name, f"records move whole, and hers does not fit {name} beside the others")
    if top.charge > 0:
        return Obstacle(top.name, f"records move whole, and others took what {top.name} allows")
    return Obstacle("whole records", "records move whole, and the search found no place for hers")


def reason_by_prices(options: Sequence[PricedOption], held: PricedOption) -> str:
    """In a few sentences. `options` are those that she could have been given."""
    others = sorted((each for each in options if each is not held), key=lambda each: -each.net_gain)
    said = []
    if favoured := _why_not_less(others, held):
        said.append(favoured)
    better = [(each, found) for each in others if (found := each.obstacle(held))]
    better.sort(key=lambda pair: pair[1].name == THE_BUDGET)  # the budget is the least news
    for other, obstacle in better[:MOST_OBSTACLES]:
        more = number(other.gain - held.gain)
        said.append(f"On {other.alternative} she would gain {more} more, but {obstacle.how}.")
    return " ".join(said) or "No alternative that she may be offered gains more."


def _why_not_less(others: Sequence[PricedOption], held: PricedOption) -> str | None:
    """If a constraint keeps her off an alternative that gains less, and that the budget prefers."""
    for other in others:
        if other.gain > held.gain or other.too_dear_for:
            continue
        budget, *claims = other.beyond(held)
        top = max(claims, key=lambda each: each.charge, default=None)
        if top and top.charge > 0 and other.gain - held.gain > budget.charge + TIED * top.charge:
            return (
                f"At the budget's price alone, {other.alternative} would do better, but the price "
                f"of {top.name} favours {held.alternative} by {number(top.charge)}."
            )
    return None

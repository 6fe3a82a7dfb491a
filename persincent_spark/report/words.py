"""The reader's words: a transport board's, or a promotions team's."""

from dataclasses import dataclass

from persincent_spark.units import headcount


@dataclass(frozen=True)
class Words:
    """Nouns in lower case."""

    title: str
    person: str
    people: str
    offer: str
    gain: str
    paid: str  # heads a count of those who get an offer
    how: str  # before that count, in the answer

    def count(self, people: float) -> str:
        """Such as "1 person" or "12 people"."""
        return f"{headcount(people)} {self.person if people == 1 else self.people}"


INCENTIVES = Words(
    "Personalised incentives", "person", "people", "incentive", "gain", "People paid", "by shifting"
)
COUPONS = Words(
    "Personalised offers",
    *("customer", "customers", "offer", "benefit", "Customers with an offer", "with offers to"),
)

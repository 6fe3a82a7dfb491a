"""Synthetic weeks in which coupons are handed out, used or left to expire, and settled."""

import heapq
from dataclasses import dataclass

import numpy as np

from persincent_spark import solve
from tests.coupons.shops import FACES, OFFERS, READING, Shop

HOURS = 168


@dataclass(frozen=True)
class World:
    """How a week differs from the model, and when a service learns what a coupon paid."""

    bias: float = 1.0  # true chances over predicted ones
    noise: float = 0.0
    life: float = 24.0  # hours until a coupon expires
    is_told_at_once: bool = False  # of a redemption; else every coupon is settled as it expires
    more: float = 1.0  # arrivals over planned ones
    by_count: bool = False
    longest_wait: float = 24.0  # for a redemption, in hours
    rush: float = 1.0  # above 1, arrivals crowd towards the end of the week

    def weeks(self, count, customers, budget, limits=None, seed=0):
        """For each week, what was really paid and how many coupons were used."""
        rng = np.random.default_rng(seed)
        policy = solve(Shop.of(rng, customers).table, budget, limits=limits, **READING).policy()
        span = {"arrivals": customers} if self.by_count else {"start": 0, "end": HOURS}
        return np.array(
            [self._week(rng, policy.paced(budget, **span), customers) for _ in range(count)]
        )

    def _week(self, rng, pacer, customers):
        count = rng.poisson(self.more * customers)
        shop = Shop.of(rng, count, self.bias, self.noise)
        benefits, chances = (shop.matrix(stem).to_numpy().tolist() for stem in ("benefit", "use"))
        is_used = rng.random((count, 1)) < shop.chance[:, 1:]
        hours, delays = sorted(HOURS * rng.random(count) ** (1 / self.rush)), rng.random(count) ** 2
        faces = list(FACES.values())
        waiting, spent, uses = [], 0.0, 0
        for who, hour in enumerate(hours):
            while waiting and waiting[0][0] <= hour:
                pacer.settle(*heapq.heappop(waiting)[1:])
            values = zip(faces, benefits[who], chances[who], strict=True)
            name = pacer.choose(who, dict(zip(OFFERS, values, strict=True)), at=hour)
            if name != "none":
                paid = FACES[name] if is_used[who, OFFERS.index(name)] else 0.0
                wait = self.life
                if paid and self.is_told_at_once:
                    wait = min(self.life, self.longest_wait) * delays[who]
                heapq.heappush(waiting, (hour + wait, who, paid))
                spent, uses = spent + paid, uses + bool(paid)
        return spent, uses


WORLDS = {
    "Exact chances, settled after a day": World(),
    "True chances 20% higher, and noisy": World(bias=1.2, noise=0.3),
    "True chances 20% lower": World(bias=0.8, noise=0.3),
    "By count, and half more arrive": World(bias=1.1, more=1.5, by_count=True),
    "Uses settled at once, and expiries after 4 hours": World(1.1, 0.3, 4, True),
    "Uses settled at once, and expiries after a day": World(1.1, 0.3, 24, True),
    "The same, with exact chances and a rush at the end": World(is_told_at_once=True, rush=2),
    "Uses settled at once, and coupons last the week": World(1.1, 0.3, HOURS, True),
    "Exact chances, never settled": World(life=1000),
}

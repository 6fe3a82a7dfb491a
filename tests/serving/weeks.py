"""Synthetic weeks of arrivals, and what a rule keeps of the most that hindsight could gain."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from persincent_spark import solve

COSTS = {"five": 5.0, "ten": 10.0, "ship": 3.0}
NAMES, FACES = list(COSTS), np.array(list(COSTS.values()))
HOURS, ARRIVALS, REGIONS = 168, 40_000, 19


@dataclass(frozen=True)
class Week:
    """In the order of arrival."""

    benefit: np.ndarray
    hour: np.ndarray
    region: np.ndarray

    @classmethod
    def of(cls, seed, count=ARRIVALS):
        rng = np.random.default_rng(seed)
        benefit = FACES * rng.lognormal(-0.2, 0.5, (count, 3))
        sizes = np.linspace(1, 3, REGIONS)
        region = rng.choice(REGIONS, count, p=sizes / sizes.sum())
        return cls(benefit, np.sort(rng.uniform(0, HOURS, count)), region)

    def times(self, factor):
        return replace(self, benefit=self.benefit * factor)

    def best_last(self):
        """Benefits grow from 0.6 to 1.4 times their mean over the week."""
        return self.times(0.6 + 0.8 * self.hour[:, None] / HOURS)

    def sorted_by_return(self):
        return replace(self, benefit=self.benefit[np.argsort((self.benefit / FACES).max(axis=1))])

    def sorted_and_even(self):
        return replace(self.sorted_by_return(), hour=np.linspace(0, HOURS, len(self.hour)))

    def in_waves(self):
        """Nobody comes before 7, most come in the evening, and those are the better customers."""
        day, within = np.divmod(self.hour, 24)
        clock = 7 + 16.5 * np.sqrt(within / 24)
        return replace(self, hour=24 * day + clock).times(0.8 + 0.4 * within[:, None] / 24)

    def table(self):
        columns = {f"benefit_{name}": self.benefit[:, at] for at, name in enumerate(NAMES)}
        known = {"individual": range(len(self.hour)), "hour": self.hour, "region": self.region}
        return pd.DataFrame(known | columns)

    def arrivals(self):
        for who, row in enumerate(self.benefit.tolist()):
            options = {name: (COSTS[name], each) for name, each in zip(NAMES, row, strict=True)}
            yield who, options, float(self.hour[who]), int(self.region[who])


@dataclass(frozen=True)
class Caps:
    """A budget, a stock of `ten`, and perhaps a cap on each region's spend."""

    budget: float = 40_000
    stock: int = 800
    region: float | None = None

    def run(self, week, **options):
        limits = [{"name": "stock", "measure": "people", "alternative": "ten", "max": self.stock}]
        if self.region is not None:
            limits.append({"measure": "spend", "region": "*", "max": self.region})
        return solve(week.table(), self.budget, costs=COSTS, limits=limits, **options)

    def bound(self, week):
        """By weak duality, worked out here: at any prices, no allocation gains more."""
        summary = self.run(week).summary
        money = 1 / summary.marginal_price if summary.marginal_price else 0.0
        stock, *regions = summary.limits
        by_region = np.zeros(REGIONS)
        for each in regions:
            by_region[int(each.where["region"][0])] = each.price
        charged = (money + by_region[week.region])[:, None] * FACES + [0, stock.price, 0]
        surplus = np.maximum((week.benefit - charged).max(axis=1), 0).sum()
        caps = money * self.budget + stock.price * self.stock
        return surplus + caps + by_region.sum() * (self.region or 0)

    def play(self, rule, week):
        """The gain, and how many of the rule's offers would have passed a cap and were stopped."""
        gain = spent = given = stopped = 0
        by_region = np.zeros(REGIONS)
        for who, options, hour, region in week.arrivals():
            name = rule.choose(who, options, at=hour, region=region)
            cost, benefit = options.get(name, (0, 0))
            fits = spent + cost <= self.budget and given + (name == "ten") <= self.stock
            if not fits or by_region[region] + cost > (self.region or np.inf):
                stopped += 1
                continue
            gain, spent, given = gain + benefit, spent + cost, given + (name == "ten")
            by_region[region] += cost
        return gain, stopped


def usual(week):
    return week


def scenarios(scale=1.0):
    """By name: the caps, how the run's week is shaped, and this week from a seed."""
    count = round(ARRIVALS * scale)
    caps = Caps(40_000 * scale, round(800 * scale))
    many = replace(caps, region=2400 * scale)

    def case(shape=usual, factor=1.0, share=1.0, caps=caps):
        return caps, shape, lambda seed: shape(Week.of(seed, round(share * count))).times(factor)

    return {
        "As planned": case(),
        "Benefits 30% higher": case(factor=1.3),
        "Benefits 30% lower": case(factor=0.7),
        "A fifth fewer arrive": case(share=0.8),
        "Half more arrive": case(share=1.5),
        "The best come late, as in the run": case(Week.best_last),
        "The same, and benefits 30% lower": case(Week.best_last, factor=0.7),
        "In the order of their return, as in the run": case(Week.sorted_by_return),
        "The same order, and benefits 30% lower": case(Week.sorted_by_return, factor=0.7),
        "The same order, at even intervals": case(Week.sorted_and_even),
        "A daily wave": case(Week.in_waves),
        "A daily wave, and a fifth fewer": case(Week.in_waves, share=0.8),
        "20 caps": case(caps=many),
        "20 caps, and benefits 30% higher": case(factor=1.3, caps=many),
    }

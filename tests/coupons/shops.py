"""A synthetic shop, whose true chances and effects differ from what its model predicts."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

FACES = {"five": 5.0, "ship": 3.0, "ten": 10.0}
OFFERS = list(FACES)
ARMS = np.array(["none", *OFFERS])
FACE_OF_ARM = np.array([0.0, *FACES.values()])
READING = {"costs": FACES, "redemption": "use"}


@dataclass
class Shop:
    """`table` has the predictions. The matrices are the truth, with a first column for `none`."""

    table: pd.DataFrame
    chance: np.ndarray
    effect: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, rng, count, bias=1.0, noise=0.0, chances=(0.0, 0.6)):
        """True chances are `bias` times the predicted ones, each also off by that much `noise`.

        The predicted ones lie between the two `chances`.
        """
        keen = rng.normal(size=(count, 1))
        taste = rng.normal(size=(count, 3))
        least, most = chances
        chance = least + (most - least) / (
            1 + np.exp(-(np.array([-0.8, -0.5, -0.3]) + 0.6 * keen + 0.4 * taste))
        )
        effect = np.array([1.5, 1.0, 3.0]) * np.exp(0.7 * taste - 0.3 * keen) - 0.3
        table = pd.DataFrame({"individual": np.arange(count)})
        table["country"] = rng.choice(["DE", "FR"], count)
        for at, name in enumerate(OFFERS):
            table[f"benefit_{name}"] = (effect[:, at] + rng.normal(0, 1, count)).round(4)
            table[f"use_{name}"] = chance[:, at].round(4)
        true = chance.round(4) * bias * np.exp(rng.normal(-(noise**2) / 2, noise, (count, 3)))
        nothing = np.zeros((count, 1))
        level = 20 + 4 * keen[:, 0] + rng.normal(0, 4, count)
        return cls(table, np.c_[nothing, np.minimum(true, 1)], np.c_[nothing, effect], level)

    def blurred(self, rng, noise):
        """With predicted chances that scatter around the true ones: the lowest are too low."""
        scatter = rng.lognormal(-(noise**2) / 2, noise, (len(self.table), 3))
        uses = np.clip(self.chance[:, 1:] * scatter, 0.005, 0.95).round(4)
        predicted = {f"use_{name}": uses[:, at] for at, name in enumerate(OFFERS)}
        return replace(self, table=self.table.assign(**predicted))

    def keener_in(self, country, factor):
        """Those of that country redeem so many times more, which the model does not know."""
        there = (self.table.country == country).to_numpy()[:, None]
        return replace(self, chance=np.where(there, factor * self.chance, self.chance))

    def arms(self, allocation):
        """Each customer's column, in the order of the table."""
        names = allocation.set_index("individual").alternative.loc[self.table.individual]
        return pd.Index(ARMS).get_indexer(names)

    def _own(self, matrix, arms):
        return matrix[np.arange(len(arms)), arms]

    def true_spend(self, arms):
        return float(self._own(self.chance, arms) @ FACE_OF_ARM[arms])

    def true_gain(self, arms):
        return float(self._own(self.effect, arms).sum())

    def paid(self, rng, arms):
        return FACE_OF_ARM[arms] * (rng.random(len(arms)) < self._own(self.chance, arms))

    def outcomes(self, rng, arms):
        """A week's margin and payment of each customer."""
        outcome = self.level + self._own(self.effect, arms) + rng.normal(0, 6, len(arms))
        found = {"individual": self.table.individual, "outcome": outcome}
        return pd.DataFrame(found | {"paid": self.paid(rng, arms)})

    def trial(self, rng):
        """Everyone gets a random arm."""
        arms = rng.integers(0, len(ARMS), len(self.table))
        return self.table.merge(self.outcomes(rng, arms)).assign(assigned=ARMS[arms])

    def log(self, rng, allocation):
        """The allocation, joined to its outcomes."""
        return allocation.merge(self.outcomes(rng, self.arms(allocation)), on="individual")

    def long(self):
        parts = [
            self.table[["individual", "country"]].assign(
                alternative=name,
                cost=face,
                benefit=self.table[f"benefit_{name}"],
                use=self.table[f"use_{name}"],
            )
            for name, face in FACES.items()
        ]
        return pd.concat(parts, ignore_index=True)

    def matrix(self, stem):
        return self.table[[f"{stem}_{name}" for name in OFFERS]].set_axis(OFFERS, axis=1)

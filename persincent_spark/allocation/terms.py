"""The terms of a programme: what each individual may be paid, whatever the others get."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from persincent_spark.errors import InputError, require_choice, require_count, require_number
from persincent_spark.kernels.draws import LARGEST_SEED, uniform
from persincent_spark.kernels.segments import Bools, Floats, Hashes
from persincent_spark.kernels.streams import HOLDOUT_STREAM, ID_KINDS, TIE_STREAM
from persincent_spark.spelling import argument


@dataclass(frozen=True)
class Terms:
    """The arguments of `solve` that apply to each individual alone, checked."""

    round_to: float | None = None
    max_incentive: float | None = None
    fixed_cost: float | None = None
    margin: float | None = None
    holdout: float | None = None
    seed: int | None = None
    # No argument: the kind of ids that the draws are made from, as `tables/ids.py` defines it.
    ids: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.ids is not None:
            require_choice("ids", self.ids, ID_KINDS)
        for name, value in self.given().items():
            if name == "seed":
                value = require_count(name, value, most=LARGEST_SEED)
            else:
                value = require_number(name, value, positive=name == "round_to")
                if name in ("fixed_cost", "margin") and value:  # added to amounts, so no larger
                    require_number(name, value, positive=True)
            object.__setattr__(self, name, value)
        if (self.holdout or 0) >= 1:
            raise InputError(
                f"{argument('holdout')} is a share below 1, such as 0.1, not {self.holdout:g}"
            )

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Terms":
        """From a summary's `settings`, or any mapping that has some of the fields."""
        return cls(**{each.name: settings.get(each.name) for each in fields(cls)})

    def given(self) -> dict[str, Any]:
        """The arguments that were set."""
        return {name: value for name, value in self.settings().items() if name != "ids"}

    def settings(self) -> dict[str, Any]:
        """What a summary keeps of them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def has_draws(self) -> bool:
        """Whether a hold-out or an order of ties is drawn from the ids."""
        return bool(self.holdout) or self.seed is not None

    @property
    def markup(self) -> float:
        """The most that the terms add to what an alternative costs."""
        return (self.round_to or 0.0) + (self.fixed_cost or 0.0) + (self.margin or 0.0)

    def held_out(self, ids: Hashes) -> Bools:
        """Who is in the hold-out. It depends on her id and the seed alone."""
        if not self.holdout:
            return np.zeros(len(ids), dtype=bool)
        return uniform(ids, self.seed or 0, HOLDOUT_STREAM) < self.holdout

    def tie_break(self, ids: Hashes) -> Floats:
        """Each individual's place among steps of equal efficiency."""
        return uniform(ids, self.seed or 0, TIE_STREAM)

"""Campaigns on real surveys, answered by people whose true model is drawn from the fit.

The world is written apart from the product: its own design matrix, coefficients and random terms.
"""

import tomllib
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from persincent_spark import PersincentWarning, estimate, offer, prepare
from tests.choice.surveys import changed
from tests.support import DATA, ROOT

LOCAL = {"engine": "local"}


def _model(path):
    return tomllib.loads((ROOT / path).read_text(encoding="utf-8"))


@dataclass
class Survey:
    """`variables` is by coefficient, then by record and alternative."""

    model: dict
    records: pd.DataFrame
    ids: np.ndarray
    modes: list
    variables: dict
    chosen: np.ndarray
    weight: int
    budget: float
    capped: str

    @cached_property
    def fit(self):
        return estimate(self.model, data=self.records, **LOCAL)

    def table(self, fit):
        model = changed(self.model, data={"weight": self.weight})
        with warnings.catch_warnings():  # a true model need not fit the survey's shares
            warnings.simplefilter("ignore", PersincentWarning)
            return prepare(model, fit, data=self.records, **LOCAL).table

    def true_coefficients(self, random):
        """Drawn again in the rare case that money would repel."""
        names = list(self.fit.coefficients)
        covariance = pd.DataFrame(self.fit.covariance).loc[names, names]
        while True:
            drawn = random.multivariate_normal(list(self.fit.coefficients.values()), covariance)
            if drawn[names.index("cost")] < 0:
                return dict(zip(names, drawn.tolist(), strict=True))

    def losses(self, coefficients, random):
        """By record, person and alternative: the money that makes up for leaving her choice."""
        utility = sum(value * self.variables[name] for name, value in coefficients.items())
        pull = np.exp(utility - utility.max(axis=1, keepdims=True))[:, None, :]
        # The best of exponential clocks rings first, and the others have no memory.
        clocks = random.standard_exponential((len(pull), self.weight, len(self.modes)))
        first = random.standard_exponential((len(pull), self.weight, 1)) / pull.sum(2)[..., None]
        losses = np.log1p(clocks / pull / first) / -coefficients["cost"]
        losses[np.arange(len(pull)), :, self.chosen] = 0.0
        return losses


def modecanada(weight):
    records = pd.read_csv(DATA / "modecanada" / "ModeCanada.csv.gz")
    by_bus = records.case[(records.alt == "bus") & (records.choice == 1)]
    rows = records[(records.noalt == 4) & (records.alt != "bus") & ~records.case.isin(by_bus)]
    wide = rows.assign(time=rows.ivt + rows.ovt).pivot(index="case", columns="alt")
    modes = list(wide.cost.columns)
    variables = {name: wide[name].to_numpy(float) for name in ("cost", "freq")}
    for mode, is_it in zip(modes, np.eye(3), strict=True):
        variables[f"constant:{mode}"] = is_it
        variables[f"income:{mode}"] = wide.income.to_numpy(float) * is_it
        variables[f"time:{mode}"] = wide.time.to_numpy(float) * is_it
    model = _model("tests/choice/models/modecanada.toml")
    chosen = wide.choice.to_numpy().argmax(axis=1)
    ids = wide.index.to_numpy()
    return Survey(model, records, ids, modes, variables, chosen, weight, 2000.0 * weight, "train")


def london(weight):
    records = pd.read_csv(DATA / "london" / "survey.csv.gz").sample(2000, random_state=1)
    parts = ["access", "rail", "bus", "int_waiting", "int_walking"]
    by_transit = sum(records[f"dur_pt_{part}"] for part in parts)
    free = np.zeros(len(records))
    times = [records.dur_walking, records.dur_cycling, by_transit, records.dur_driving]
    costs = [free, free, records.cost_transit, records.cost_driving_total]
    modes = ["walk", "cycle", "transit", "drive"]
    variables = {"time": np.column_stack(times), "cost": np.column_stack(costs)}
    variables |= {f"constant:{m}": is_it for m, is_it in zip(modes, np.eye(4), strict=True)}
    model = _model("conf/london.toml")
    chosen = records.travel_mode.to_numpy()
    ids = np.arange(1, len(records) + 1)
    return Survey(model, records, ids, modes, variables, chosen, weight, 76.0 * weight, "transit")


def answer(survey, offers, losses, is_left):
    """The offers that are taken, with how many `people` take each. Those people leave."""
    record = np.searchsorted(survey.ids, offers.individual.to_numpy())
    mode = offers.alternative.map({name: at for at, name in enumerate(survey.modes)}).to_numpy(int)
    amounts = np.full((len(survey.ids), 1, len(survey.modes)), -np.inf)
    amounts[record, 0, mode] = offers.incentive.to_numpy()
    surplus = amounts - losses
    takes = (surplus >= 0) & is_left[..., None]
    takers = np.nonzero(takes.any(axis=2))
    is_left[takers] = False
    counts = np.zeros(amounts[:, 0].shape)
    np.add.at(counts, (takers[0], surplus[takers].argmax(axis=1)), 1)
    return offers.assign(people=counts[record, mode]).query("people > 0")


class Campaign:
    """The first round is the same in every world, so it is made once."""

    def __init__(self, survey, table, **settings):
        self.survey, self.table = survey, table
        self.first = offer(table, survey.budget, independent_answers=True, **settings, **LOCAL)

    def play(self, losses):
        """Its spend, gain and seats; and for each round, whether its two ranges held."""
        survey, made = self.survey, self.first
        is_left = np.ones(losses.shape[:2], dtype=bool)
        found = {"spent": 0.0, "gain": 0.0, "seats": 0.0}
        for number in range(1, made.summary.settings["rounds"] + 1):
            taken = answer(survey, made.offers, losses, is_left)
            spent, gain = taken.people @ taken.incentive, taken.people @ taken.gain
            found["spent"] += spent
            found["gain"] += gain
            found["seats"] += taken.people @ (taken.alternative == survey.capped)
            found["seats"] -= taken.people @ (taken.default_alternative == survey.capped)
            for name, value in (("spend", spent), ("gain", gain)):
                low, high = getattr(made.summary, f"{name}_interval")
                found[f"{name} in range {number}"] = low <= value <= high
            if number < made.summary.settings["rounds"]:
                responses = taken[["individual", "alternative", "people"]]
                with warnings.catch_warnings():  # some worlds are far from the model
                    warnings.simplefilter("ignore", PersincentWarning)
                    made = offer(
                        self.table, survey.budget, previous=made, responses=responses, **LOCAL
                    )
        return found


def seat_limit(survey, table):
    """A cap at 60% of the people whom one round without it would add to the capped mode."""
    offers = Campaign(survey, table).first.offers
    people = offers.weight * offers.acceptance_probability
    added = people @ (offers.alternative == survey.capped)
    added -= people @ (offers.default_alternative == survey.capped)
    return {"measure": "people", "alternative": survey.capped, "max": round(0.6 * added)}


def count(survey, campaigns, worlds, seed=0):
    """For each campaign, a row for each world."""
    random = np.random.default_rng(seed)
    played = {name: [] for name in campaigns}
    for _ in range(worlds):
        losses = survey.losses(survey.true_coefficients(random), random)
        for name, campaign in campaigns.items():
            played[name].append(campaign.play(losses))
    return {name: pd.DataFrame(rows) for name, rows in played.items()}


def share_of_knowing(survey, campaign, worlds, seed=1):
    """Its gain over that of the same rounds on the true coefficients, with the same people."""
    random = np.random.default_rng(seed)
    rounds = campaign.first.summary.settings["rounds"]
    gains = []
    for _ in range(worlds):
        true = survey.true_coefficients(random)
        losses = survey.losses(true, random)
        knowing = Campaign(survey, survey.table(true), rounds=rounds)
        gains.append([each.play(losses)["gain"] for each in (campaign, knowing)])
    ours, theirs = np.sum(gains, axis=0)
    return ours / theirs

"""Strata: the individuals among whom an arm's share and its mean outcome are taken.

A cell is a stratum if it is large enough, and failing that, what is left of its group. The rest are
pooled, unless shares differ between groups. Sizes are those that everyone's shares would give, and
not those drawn, so that the pool of an honest experiment is an honest experiment.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.evaluation.cells import (
    PARTS,
    SIDES,
    SUMS,
    CellLayout,
    Cells,
    cell_keys,
    group_hashes,
)
from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.kernels.tails import log_overdispersion
from persincent_spark.spelling import spell

LEVEL = 1e-5  # the chance that an honest experiment fails one of the three tests here
EXPECTED = 5  # clusters that a stratum's rarer side would have at everyone's shares
AMPLE = 10  # clusters on each side that make a stratum, whatever everyone's shares
WITH_PROPENSITIES = 30  # the same, where small strata are not needed against a bias
MOST_ONE_SIDED = 0.05  # of the individuals, in strata that lack a side
MOST_THIN = 0.15  # of the individuals, in strata with under two clusters on a side
Totals = dict[str, Array]


@dataclass(frozen=True)
class Side:
    """One side's figures, for each stratum."""

    mean: Floats  # outcome
    factor: Floats  # on an outcome's distance from that mean, beside any 1 / propensity
    chance: Floats  # the side's share; with propensities, the least of them


@dataclass(frozen=True)
class Strata:
    """The figures of each stratum. The first strata are the pools, one for each alternative."""

    keys: Hashes  # of the cells outside the pools, in order
    places: Ints  # their strata
    arm: Side
    control: Side

    def of_cells(self, groups: Hashes, menu: Ints, arm: Ints) -> Ints:
        """The stratum of each of these cells."""
        if not len(self.keys):
            return arm
        keys = cell_keys(groups, menu, arm)
        near = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys.take(near) == keys, self.places.take(near), arm)


@dataclass(frozen=True)
class Design:
    """What the cells tell of how the experiment was run."""

    strata: Strata
    correlation: float  # of the arms within a cluster: 1 if whole clusters were assigned
    typical_weight: float  # the mean weight, weighted by itself
    widening: float  # of errors, since means from few clusters lie close to those clusters
    telling: frozenset[Any]  # the groups with two on each side, and outcomes that differ


def _added(totals: Totals, codes: Ints, size: int, among: Bools) -> Totals:
    added = {name: np.zeros(size, dtype=np.int64) for name in SUMS}
    for name, values in added.items():
        np.add.at(values, codes[among], totals[name][among])
    return added


def _fewest(totals: Totals, what: str) -> Array:
    return np.minimum(totals[f"arm {what}"], totals[f"control {what}"])


def _is_large(totals: Totals, rarer_share: Floats, has_propensities: bool) -> Bools:
    if has_propensities:
        return _fewest(totals, "clusters") >= WITH_PROPENSITIES
    return (totals["clusters"] * rarer_share >= EXPECTED) | (
        _fewest(totals, "parts") >= AMPLE * PARTS
    )


def _share(totals: Totals, side: str) -> Floats:
    """The side's share of the clusters."""
    return np.asarray(totals[f"{side} parts"] / (PARTS * totals["clusters"]), np.float64)


def _evidence(each: Totals, among: Bools, shares: Totals, arm: int) -> dict[str, float]:
    """For each side: the log of the evidence that these cells had chances of their own."""
    return {
        side: log_overdispersion(
            each["clusters"][among],
            each[f"{side} parts"][among] / PARTS,
            float(_share(shares, side)[arm]),
        )
        for side in SIDES
    }


def _kept_apart(each: Totals, everyone: Totals, left: Totals, arm: Ints) -> Bools:
    """Which of the small groups `left` are strata all the same.

    Where shares differ between groups, pooling would mistake their levels for an effect. It is
    then the worse choice, unless too many are in groups that cannot show an effect of their own.
    """
    arms = len(everyone["records"])
    thin = np.bincount(arm, left["records"] * (_fewest(left, "clusters") < 2), arms)
    is_apart = thin <= MOST_THIN * everyone["records"]
    for at in np.flatnonzero(is_apart).tolist():
        is_apart[at] = max(_evidence(each, each["arm"] == at, everyone, at).values()) > 0
    return is_apart[arm] & (left["records"] > 0)


def _stratified(
    everyone: Totals, each: Totals, groups: Hashes, has_propensities: bool
) -> tuple[Ints, Ints, Totals]:
    """Each cell's stratum, each stratum's arm, and the strata's totals.

    A pool that is too small has everyone's totals. `members` is always a stratum's own people.
    """
    arm, arms = each["arm"], len(everyone["records"])
    rarer = np.minimum(*(_share(everyone, side) for side in SIDES))
    stratum, of_strata = arm.copy(), np.arange(arms)
    for by_menu in (True, False):
        keys = cell_keys(groups, each["menu"] if by_menu else np.zeros_like(arm), arm)
        _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        is_left = stratum < arms
        left = _added(each, codes, len(firsts), is_left)
        is_taken = _is_large(left, rarer[arm[firsts]], has_propensities)
        if not by_menu and not has_propensities:
            is_taken |= _kept_apart(each, everyone, left, arm[firsts])
        numbered = len(of_strata) + np.cumsum(is_taken) - 1
        stratum = np.where(is_left & is_taken[codes], numbered[codes], stratum)
        of_strata = np.append(of_strata, arm[firsts][is_taken])
    totals = _added(each, stratum, len(of_strata), stratum >= arms)
    taken = _added(each, arm, arms, stratum >= arms)
    pools = {name: everyone[name] - taken[name] for name in SUMS}
    totals["members"] = np.append(pools["people"], totals["people"][arms:]).astype(np.float64)
    stands = _is_large(pools, rarer, has_propensities) & (_fewest(pools, "clusters") > 1)
    for name in SUMS:
        totals[name][:arms] = np.where(stands, pools[name], everyone[name])
    return stratum, of_strata, totals


def _means(layout: CellLayout, totals: Totals, arm: Ints, flat: Floats) -> dict[str, Floats]:
    """Each side's mean outcome. `flat` is a stratum's one outcome, or NaN where they differ.

    A side of one cluster would be its own mean, and so seem to have no noise. Such a stratum has
    one level for both sides, which lie as far apart as they do in the other strata.
    """
    means = {}
    for side in SIDES:
        mass = layout.mass.values(np.maximum(totals[f"{side} mass"], 1))
        means[side] = layout.outcome.values(totals[f"{side} outcome"]) / mass
    is_thin = _fewest(totals, "clusters") < 2
    people = np.where(is_thin, 0.0, totals["members"] + 1)  # an empty pool has everyone's effect
    effects = np.bincount(arm, people * (means["arm"] - means["control"]))
    effect = (effects / np.bincount(arm, people))[arm]
    on_arm = totals["arm records"] / np.maximum(
        totals["arm records"] + totals["control records"], 1
    )
    level = on_arm * (means["arm"] - effect) + (1 - on_arm) * means["control"]
    borrowed = {"arm": level + effect, "control": level}
    is_flat = ~np.isnan(flat) & ~is_thin
    return {n: np.select([is_flat, is_thin], [flat, borrowed[n]], means[n]) for n in SIDES}


def _side(
    cells: Cells, totals: Totals, arm: Ints, side: str, has_propensities: bool
) -> tuple[Floats, Floats]:
    """A side's `factor` and `chance`."""
    if has_propensities:
        chance, inverse = cells.by_arm[f"{side} chance"][arm], np.ones(len(arm))
    else:
        chance = totals[f"{side} mass"] / np.maximum(totals["people"], 1)
        inverse = totals["people"] / np.maximum(totals[f"{side} mass"], 1)
    # Her own outcome is in the mean, which draws it towards her. This undoes that.
    unbiasing = (1 - 1 / totals["records"]) / (1 - 1 / np.maximum(totals[f"{side} records"], 2))
    fewest = _fewest(totals, "clusters")
    return np.select([fewest == 0, fewest == 1], [0.0, inverse], inverse * unbiasing), chance


def _correlation(everyone: Totals) -> float:
    """The largest of any side. At random, a share p × (1 − p) of all pairs would be split."""
    found = []
    for side in SIDES:
        share = everyone[f"{side} records"] / everyone["records"]
        at_random = everyone["pairs"] * share * (1 - share)
        found.append(1 - everyone[f"{side} split"] / np.maximum(at_random, 1.0))
    return float(np.clip(np.max(found), 0.0, 1.0))


def _widening(totals: Totals) -> float:
    """Each mean takes one cluster's worth of its side's variance. One record's is made up for."""
    size = (totals["pairs"] + totals["records"]) / totals["records"]  # of a record's cluster
    variance = lost = 0.0
    for side in SIDES:
        records = np.maximum(totals[f"{side} records"], 2)
        clusters = np.maximum(
            totals[f"{side} clusters"] * totals["records"] / totals["clusters"] / size, 2
        )
        own = totals["members"] ** 2 / clusters
        variance += own.sum()
        lost += (own * (1 / clusters - 1 / records)).sum()
    return float((1 - lost / variance) ** -0.5) if variance else 1.0


def _telling(table: pa.Table) -> frozenset[Any]:
    if "group" not in table.column_names:
        return frozenset()
    asked = [(f"{side} clusters", "sum") for side in SIDES] + [
        ("lowest", "min"),
        ("highest", "max"),
    ]
    by_arm = table.group_by(["group", "arm"], use_threads=False).aggregate(asked)
    arm, control, lowest, highest = (arrays.to_numpy(by_arm[f"{n}_{op}"]) for n, op in asked)
    tells = (np.minimum(arm, control) >= 2) & (lowest < highest)
    return frozenset(by_arm["group"].filter(pa.array(tells)).to_pylist())


def design_of(cells: Cells, has_propensities: bool) -> Design:
    """The strata's figures. Groups whose shares differ, and cannot be told, are refused."""
    table, everyone, layout = cells.each, cells.by_arm, cells.layout
    for name, fewest in zip(layout.names, _fewest(everyone, "clusters"), strict=True):
        if fewest == 1:
            raise InputError(
                f"there are too few to tell the effect of {name!r}: its arm and the control each "
                "need more than one individual, or one cluster"
            )
        if not fewest:
            raise InputError(
                f"the effect of {name!r} cannot be measured: all who got it, or all its controls, "
                "had a propensity of 1, so nobody like them is in another arm"
            )
    each = {name: arrays.to_numpy(table[name]) for name in table.column_names if name != "group"}
    groups = group_hashes(table["group"] if "group" in table.column_names else None, len(table))
    stratum, arm, totals = _stratified(everyone, each, groups, has_propensities)
    if not has_propensities:
        _refuse_one_sided(cells, stratum, arm, totals)
        _refuse_unlike(cells, each, stratum, totals)

    lowest, highest = np.full(len(arm), np.inf), np.full(len(arm), -np.inf)
    np.minimum.at(lowest, stratum, each["lowest"])
    np.maximum.at(highest, stratum, each["highest"])
    is_own = np.arange(len(arm)) >= len(layout.names)
    flat = np.where(is_own & (lowest == highest), lowest, np.nan)
    keys, is_apart = cell_keys(groups, each["menu"], each["arm"]), is_own[stratum]
    order = np.argsort(keys[is_apart])
    means = _means(layout, totals, arm, flat)
    sides = [Side(means[n], *_side(cells, totals, arm, n, has_propensities)) for n in SIDES]
    squares = layout.largest_weight * everyone["squares"] / everyone["people"]
    return Design(
        strata=Strata(keys[is_apart][order], stratum[is_apart][order], *sides),
        correlation=_correlation(everyone),
        typical_weight=float(squares.max()),
        widening=_widening(totals),
        telling=_telling(table),
    )


def _whom(cells: Cells, cell: int) -> str:
    """The individuals of a cell, for a message."""
    whom = "individuals"
    if "group" in cells.each.column_names:
        group = cells.each["group"][cell].as_py()
        whom += " without a group" if group is None else f" of the group {group!r}"
    return f"{whom} with one set of alternatives" if cells.layout.has_menus else whom


def _repeats(cells: Cells) -> float:
    """In how many cells of one alternative a cluster lies. They all tell of the same draw."""
    return max(cells.by_arm["clusters"].max() / cells.clusters, 1.0) if cells.clusters else 1.0


def _refuse_one_sided(cells: Cells, stratum: Ints, arm: Ints, totals: Totals) -> None:
    """Refuse strata that lack a side, unless chance explains it or they hardly count."""
    arms = len(cells.layout.names)
    for side in SIDES:
        with np.errstate(divide="ignore"):
            log_chance = totals["clusters"] * np.log1p(-_share(cells.by_arm, side))[arm]
        lacking = np.flatnonzero(totals[f"{side} records"] == 0)
        if not len(lacking):
            continue
        worst = lacking[log_chance[lacking].argmin()]
        is_unlikely = log_chance[worst] < math.log(LEVEL / (2 * len(arm)))
        # So many such strata have a chance below exp(-surprise), by Chernoff's bound.
        count, mean = len(lacking), max(np.exp(log_chance[arms:]).sum(), 1e-300)
        surprise = count * math.log(count / mean) - count + mean if count > mean else 0.0
        are_many = totals["records"][lacking].sum() > MOST_ONE_SIDED * cells.by_arm["records"].sum()
        if is_unlikely or (are_many and surprise / _repeats(cells) > -math.log(LEVEL / 2)):
            what = repr(cells.layout.names[arm[worst]]) if side == "arm" else "the control"
            raise InputError(
                f"none of {totals['records'][worst]:,} "
                f"{_whom(cells, int(np.argmax(stratum == worst)))} got {what}, so the effect of "
                f"{cells.layout.names[arm[worst]]!r} on them cannot be measured. Leave them out, "
                "or leave that benefit empty for them. If whole groups were randomised, name "
                f"that column with {spell('cluster')}"
            )


def _refuse_unlike(cells: Cells, each: Totals, stratum: Ints, totals: Totals) -> None:
    """Refuse a pool whose cells plainly had chances of their own."""
    names = cells.layout.names
    for arm, name in enumerate(names):
        for side, evidence in _evidence(each, stratum == arm, totals, arm).items():
            if evidence / _repeats(cells) > math.log(2 * len(names) / LEVEL):
                what = "groups" if "group" in cells.each.column_names else "sets of alternatives"
                raise InputError(
                    f"the chance of {repr(name) if side == 'arm' else 'the control'} differs "
                    f"between {what} that are too small to tell it from their own shares. Give "
                    f"each individual's with {spell('propensity')}. If whole groups or households "
                    f"were randomised, name that column with {spell('cluster')}"
                )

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
    CellTotals,
    cell_keys,
    group_hashes,
)
from persincent_spark.analysis.evaluation.folds import totalled
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates
from persincent_spark.errors import InputError
from persincent_spark.kernels.inference import log_overdispersion
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.spelling import spell

TEST_LEVEL = 1e-5  # the chance that an honest experiment fails one of the three tests here
LEAST_EXPECTED = 5  # clusters that a stratum's rarer side would have at everyone's shares
AMPLE = 10  # clusters on each side that make a stratum, whatever everyone's shares
AMPLE_WITH_PROPENSITIES = 30  # the same, where small strata are not needed against a bias
MOST_ONE_SIDED = 0.05  # of the individuals, in strata that lack a side
MOST_THIN = 0.15  # of the individuals, in strata with under two clusters on a side
_Sums = dict[str, Array]  # the columns `SUMS`, for each cell, stratum or alternative


@dataclass(frozen=True)
class SideEstimates:
    """One side's figures, for each stratum."""

    mean: Floats  # outcome
    factor: Floats  # on an outcome's distance from that mean, beside any 1 / propensity
    chance: Floats  # the side's share; with propensities, the least of them


@dataclass(frozen=True)
class StratumEstimates:
    """The figures of each stratum. The first strata are the pools, one for each alternative."""

    keys: Hashes  # of the cells outside the pools, in order
    places: Ints  # their strata
    arm: SideEstimates
    control: SideEstimates

    def of_cells(self, groups: Hashes, menu: Ints, arm: Ints) -> Ints:
        """The stratum of each of these cells."""
        if not len(self.keys):
            return arm
        keys = cell_keys(groups, menu, arm)
        near = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys.take(near) == keys, self.places.take(near), arm)


@dataclass(frozen=True)
class ExperimentDesign:
    """What the cells tell of how the experiment was run."""

    strata: StratumEstimates
    correlation: float  # of the arms within a cluster: 1 if whole clusters were assigned
    typical_weight: float  # the mean weight, weighted by itself
    widening: float  # of errors, since means from few clusters lie close to those clusters
    measurable_groups: frozenset[Any]  # those with two on each side, and outcomes that differ


@dataclass(frozen=True)
class _Strata:
    """Which cells are taken together."""

    of_cell: Ints  # each cell's stratum
    arm: Ints  # each stratum's alternative
    sums: _Sums  # each stratum's. A pool that is too small has everyone's
    members: Floats  # each stratum's own people, even in such a pool


def design_of(cells: CellTotals, has_propensities: bool) -> ExperimentDesign:
    """The strata's figures. Groups whose shares differ, and cannot be told, are refused."""
    _refuse_tiny_arms(cells)
    table, everyone, layout = cells.largest, cells.by_arm, cells.layout
    by_cell = {name: arrays.to_numpy(table[name]) for name in table.column_names if name != "group"}
    groups = group_hashes(table["group"] if "group" in table.column_names else None, len(table))
    strata = _stratify(everyone, by_cell, groups, has_propensities)
    if not has_propensities:
        for side in SIDES:
            _refuse_lack_of_side(cells, strata, side)
        _refuse_uneven_pools(cells, by_cell, strata)

    pools = len(layout.alternatives)
    means = _means(layout, strata, _only_outcomes(by_cell, strata, pools))
    is_unpooled = strata.of_cell >= pools
    keys = cell_keys(groups, by_cell["menu"], by_cell["arm"])[is_unpooled]
    order = np.argsort(keys)
    estimates = StratumEstimates(
        keys=keys[order],
        places=strata.of_cell[is_unpooled][order],
        arm=_side_estimates(cells, strata, "arm", means["arm"], has_propensities),
        control=_side_estimates(cells, strata, "control", means["control"], has_propensities),
    )
    mean_weights = layout.largest_weight * everyone["squares"] / everyone["people"]
    return ExperimentDesign(
        strata=estimates,
        correlation=_correlation(everyone),
        typical_weight=float(mean_weights.max()),
        widening=_widening(strata),
        measurable_groups=_measurable_groups(table),
    )


def _added(by_cell: _Sums, codes: Ints, size: int, among: Bools) -> _Sums:
    """The sums of the cells `among`, for each of `size` codes."""
    added = {name: np.zeros(size, dtype=np.int64) for name in SUMS}
    for name, values in added.items():
        np.add.at(values, codes[among], by_cell[name][among])
    return added


def _on_smaller_side(sums: _Sums, what: str) -> Array:
    return np.minimum(sums[f"arm {what}"], sums[f"control {what}"])


def _is_large(sums: _Sums, rarer_share: Floats, has_propensities: bool) -> Bools:
    if has_propensities:
        return _on_smaller_side(sums, "clusters") >= AMPLE_WITH_PROPENSITIES
    expects_enough = sums["clusters"] * rarer_share >= LEAST_EXPECTED
    is_ample = _on_smaller_side(sums, "parts") >= AMPLE * PARTS
    return expects_enough | is_ample


def _share(sums: _Sums, side: str) -> Floats:
    """The side's share of the clusters."""
    return np.asarray(sums[f"{side} parts"] / (PARTS * sums["clusters"]), np.float64)


def _log_evidence(by_cell: _Sums, among: Bools, side: str, share: float) -> float:
    """That these cells had chances of their own to be on this side, and not all this `share`."""
    on_side = by_cell[f"{side} parts"][among] / PARTS
    return log_overdispersion(by_cell["clusters"][among], on_side, float(share))


def _kept_apart(by_cell: _Sums, everyone: _Sums, small: _Sums, arm: Ints) -> Bools:
    """Which of these `small` groups are strata all the same.

    Where shares differ between groups, pooling would mistake their levels for an effect. It is
    then the worse choice, unless too many are in groups that cannot show an effect of their own.
    """
    in_thin_groups = np.where(_on_smaller_side(small, "clusters") < 2, small["records"], 0)
    thin = np.bincount(arm, in_thin_groups, len(everyone["records"]))
    is_apart = thin <= MOST_THIN * everyone["records"]
    for each in np.flatnonzero(is_apart).tolist():
        own = by_cell["arm"] == each
        evidence = [_log_evidence(by_cell, own, s, _share(everyone, s)[each]) for s in SIDES]
        is_apart[each] = max(evidence) > 0
    return is_apart[arm] & (small["records"] > 0)


def _stratify(everyone: _Sums, by_cell: _Sums, groups: Hashes, has_propensities: bool) -> _Strata:
    """Every cell starts in its pool. Large cells leave it, and then the large rests of groups."""
    arm = by_cell["arm"]
    pools = len(everyone["records"])
    rarer_share = np.minimum(_share(everyone, "arm"), _share(everyone, "control"))
    stratum = arm.copy()
    arm_of_stratum = np.arange(pools)
    for by_menu in (True, False):
        menu = by_cell["menu"] if by_menu else np.zeros_like(arm)
        keys = cell_keys(groups, menu, arm)
        _, firsts, candidate = np.unique(keys, return_index=True, return_inverse=True)
        is_pooled = stratum < pools
        candidates = _added(by_cell, candidate, len(firsts), is_pooled)
        is_taken = _is_large(candidates, rarer_share[arm[firsts]], has_propensities)
        if not by_menu and not has_propensities:
            is_taken |= _kept_apart(by_cell, everyone, candidates, arm[firsts])
        new_stratum = len(arm_of_stratum) + np.cumsum(is_taken) - 1
        stratum = np.where(is_pooled & is_taken[candidate], new_stratum[candidate], stratum)
        arm_of_stratum = np.append(arm_of_stratum, arm[firsts][is_taken])

    # A pool is found by subtraction, since it also holds the cells that were too small to fetch.
    sums = _added(by_cell, stratum, len(arm_of_stratum), stratum >= pools)
    unpooled = _added(by_cell, arm, pools, stratum >= pools)
    pooled = {name: everyone[name] - unpooled[name] for name in SUMS}
    members = np.append(pooled["people"], sums["people"][pools:]).astype(np.float64)
    stands_alone = _is_large(pooled, rarer_share, has_propensities)
    stands_alone &= _on_smaller_side(pooled, "clusters") > 1
    for name in SUMS:
        sums[name][:pools] = np.where(stands_alone, pooled[name], everyone[name])
    return _Strata(stratum, arm_of_stratum, sums, members)


def _only_outcomes(by_cell: _Sums, strata: _Strata, pools: int) -> Floats:
    """The one outcome that all in a stratum have. NaN where they differ, and for the pools."""
    lowest = np.full(len(strata.arm), np.inf)
    highest = np.full(len(strata.arm), -np.inf)
    np.minimum.at(lowest, strata.of_cell, by_cell["lowest"])
    np.maximum.at(highest, strata.of_cell, by_cell["highest"])
    only = np.where(lowest == highest, lowest, np.nan)
    only[:pools] = np.nan
    return only


def _means(layout: CellLayout, strata: _Strata, only_outcome: Floats) -> dict[str, Floats]:
    """Each side's mean outcome.

    A side of one cluster would be its own mean, and so seem to have no noise. Such a stratum has
    one level for both sides, which lie as far apart as they do in the other strata.
    """
    sums, arm = strata.sums, strata.arm
    means = {}
    for side in SIDES:
        mass = layout.mass.values(np.maximum(sums[f"{side} mass"], 1))
        means[side] = layout.outcome.values(sums[f"{side} outcome"]) / mass

    is_thin = _on_smaller_side(sums, "clusters") < 2
    people = np.where(is_thin, 0.0, strata.members + 1)  # an empty pool has everyone's effect
    effects = np.bincount(arm, people * (means["arm"] - means["control"]))
    effect = (effects / np.bincount(arm, people))[arm]
    on_arm = sums["arm records"] / np.maximum(sums["arm records"] + sums["control records"], 1)
    level = on_arm * (means["arm"] - effect) + (1 - on_arm) * means["control"]
    borrowed = {"arm": level + effect, "control": level}

    is_flat = ~np.isnan(only_outcome)
    return {
        side: np.select([is_thin, is_flat], [borrowed[side], only_outcome], means[side])
        for side in SIDES
    }


def _side_estimates(
    cells: CellTotals, strata: _Strata, side: str, mean: Floats, has_propensities: bool
) -> SideEstimates:
    sums = strata.sums
    if has_propensities:
        chance = cells.by_arm[f"{side} chance"][strata.arm]
        inverse = np.ones(len(strata.arm))
    else:
        chance = sums[f"{side} mass"] / np.maximum(sums["people"], 1)
        inverse = sums["people"] / np.maximum(sums[f"{side} mass"], 1)
    # Her own outcome is in the mean, which draws it towards her. This undoes that.
    unbiasing = (1 - 1 / sums["records"]) / (1 - 1 / np.maximum(sums[f"{side} records"], 2))
    fewest = _on_smaller_side(sums, "clusters")
    factor = np.select([fewest == 0, fewest == 1], [0.0, inverse], inverse * unbiasing)
    return SideEstimates(mean, factor, chance)


def _correlation(everyone: _Sums) -> float:
    """The largest of any side. At random, a share p × (1 − p) of all pairs would be split."""
    found = []
    for side in SIDES:
        share = everyone[f"{side} records"] / everyone["records"]
        at_random = everyone["pairs"] * share * (1 - share)
        found.append(1 - everyone[f"{side} split"] / np.maximum(at_random, 1.0))
    return float(np.clip(np.max(found), 0.0, 1.0))


def _widening(strata: _Strata) -> float:
    """Each mean takes one cluster's worth of its side's variance. One record's is made up for."""
    sums = strata.sums
    size = (sums["pairs"] + sums["records"]) / sums["records"]  # of a record's cluster
    variance = 0.0
    lost = 0.0
    for side in SIDES:
        records = np.maximum(sums[f"{side} records"], 2)
        in_effect = sums[f"{side} clusters"] * sums["records"] / sums["clusters"] / size
        clusters = np.maximum(in_effect, 2)
        own = strata.members**2 / clusters
        variance += own.sum()
        lost += (own * (1 / clusters - 1 / records)).sum()
    return float((1 - lost / variance) ** -0.5) if variance else 1.0


def _measurable_groups(cells: pa.Table) -> frozenset[Any]:
    if "group" not in cells.column_names:
        return frozenset()
    aggregates: Aggregates = {
        "arm clusters": ("sum", "arm clusters"),
        "control clusters": ("sum", "control clusters"),
        "lowest": ("min", "lowest"),
        "highest": ("max", "highest"),
    }
    by_arm = totalled(cells, ["group", "arm"], aggregates)
    found = {name: arrays.to_numpy(by_arm[name]) for name in aggregates}
    has_two_on_each_side = _on_smaller_side(found, "clusters") >= 2
    is_measurable = has_two_on_each_side & (found["lowest"] < found["highest"])
    return frozenset(by_arm["group"].filter(pa.array(is_measurable)).to_pylist())


def _refuse_tiny_arms(cells: CellTotals) -> None:
    clusters = _on_smaller_side(cells.by_arm, "clusters")
    for name, fewest in zip(cells.layout.alternatives, clusters, strict=True):
        if fewest == 1:
            raise InputError(
                f"there are too few to tell the effect of {name!r}: its arm and the control each "
                "need more than one customer, or one cluster"
            )
        if fewest == 0:
            raise InputError(
                f"the effect of {name!r} cannot be measured: all who got it, or all its controls, "
                "had a propensity of 1, so nobody like them is in another arm"
            )


def _side_in_words(side: str, alternative: str) -> str:
    return repr(alternative) if side == "arm" else "the control"


def _cell_in_words(cells: CellTotals, cell: int) -> str:
    whom = "customers"
    if "group" in cells.largest.column_names:
        group = cells.largest["group"][cell].as_py()
        whom += " without a group" if group is None else f" of the group {group!r}"
    if cells.layout.has_menus:
        whom += " with one set of alternatives"
    return whom


def _repeats(cells: CellTotals) -> float:
    """In how many cells of one alternative a cluster lies. They all tell of the same draw."""
    if not cells.clusters:
        return 1.0
    return max(float(cells.by_arm["clusters"].max() / cells.clusters), 1.0)


def _surprise(count: int, mean: float) -> float:
    """So many rare events have a chance below exp(-surprise), by Chernoff's bound."""
    mean = max(mean, 1e-300)
    if count <= mean:
        return 0.0
    return count * math.log(count / mean) - count + mean


def _refuse_lack_of_side(cells: CellTotals, strata: _Strata, side: str) -> None:
    """Refuse strata in which nobody is on it, unless chance explains it or they hardly count."""
    sums, alternatives = strata.sums, cells.layout.alternatives
    lacking = np.flatnonzero(sums[f"{side} records"] == 0)
    if not len(lacking):
        return
    with np.errstate(divide="ignore"):
        log_chance = sums["clusters"] * np.log1p(-_share(cells.by_arm, side))[strata.arm]
    worst = lacking[log_chance[lacking].argmin()]
    one_is_unlikely = log_chance[worst] < math.log(TEST_LEVEL / (2 * len(strata.arm)))

    expected = np.exp(log_chance[len(alternatives) :]).sum()
    are_too_many = _surprise(len(lacking), expected) / _repeats(cells) > -math.log(TEST_LEVEL / 2)
    hold_many = sums["records"][lacking].sum() > MOST_ONE_SIDED * cells.by_arm["records"].sum()
    if one_is_unlikely or (are_too_many and hold_many):
        alternative = alternatives[strata.arm[worst]]
        whom = _cell_in_words(cells, int(np.argmax(strata.of_cell == worst)))
        raise InputError(
            f"none of {sums['records'][worst]:,} {whom} got {_side_in_words(side, alternative)}, "
            f"so the effect of {alternative!r} on them cannot be measured. Leave them out, or "
            "leave that benefit empty for them. If whole groups were randomised, name that "
            f"column with {spell('cluster')}"
        )


def _refuse_uneven_pools(cells: CellTotals, by_cell: _Sums, strata: _Strata) -> None:
    """Refuse a pool whose cells plainly had chances of their own."""
    alternatives = cells.layout.alternatives
    plain_evidence = math.log(2 * len(alternatives) / TEST_LEVEL)
    what = "groups" if "group" in cells.largest.column_names else "sets of alternatives"
    for pool, alternative in enumerate(alternatives):
        for side in SIDES:
            share = _share(strata.sums, side)[pool]
            evidence = _log_evidence(by_cell, strata.of_cell == pool, side, share)
            if evidence / _repeats(cells) > plain_evidence:
                raise InputError(
                    f"the chance of {_side_in_words(side, alternative)} differs between {what} "
                    "that are too small to tell it from their own shares. Give each customer's "
                    f"with {spell('propensity')}. If whole groups or households were randomised, "
                    f"name that column with {spell('cluster')}"
                )

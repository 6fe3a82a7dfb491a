"""A check for emissions passed as `social` or `benefit`, which would pay people to pollute."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, label

_MODES = {
    "motor": ("car", "drive", "driving", "auto", "voiture", "taxi", "air", "plane"),
    "active": ("walk", "walking", "foot", "bike", "bicycle", "cycle", "cycling", "marche", "vélo"),
}
_HARMS = ("co2", "co₂", "emis", "émis", "carbon", "ghg", "energy")
# A header that names nothing but emissions and their unit, such as `CO2 (kg)`.
_BARE_HARM = re.compile(
    r"(?i)((kg|g|t)[\W_]*)?((co2|co₂|carbon|ghg|[eé]missions?)[\W_]*)+((eq?|kg|g|t)[\W_]*)*"
)
_SAVINGS = ("sav", "reduc", "avoid", "gain", "abat")


def count_signs(batch: Batch) -> Counter[str]:
    """Count what `warn_of_emissions` needs of one batch."""
    social = batch.values("social" if "social" in batch.table.column_names else "benefit")
    if social[:64].min() < 0 or social.min() < 0:
        return Counter({"negative social": 1})
    counts = Counter[str]()
    if batch.names.type == pa.string():
        for kind, modes in _MODES.items():
            named = arrays.to_numpy(pc.is_in(pc.utf8_lower(batch.names), pa.array(modes)))
            values = np.compress(named.take(batch.name), social) if named.any() else social[:0]
            counts.update({kind: len(values), f"{kind} positive": int(np.count_nonzero(values))})
    return counts


def warn_of_emissions(counts: Counter[str], roles: Mapping[str, str]) -> None:
    """Warn if `social` is never negative and is named like a harm, or is zero just for cyclists."""
    role = "benefit" if "benefit" in roles else "social"
    if role not in roles or counts["negative social"]:
        return
    if _is_named_like_a_harm(roles[role]) or _favours(counts, "motor", "active"):
        warn(_question(role, roles))


def refuse_emissions(counts: Counter[str], roles: Mapping[str, str], *, is_named: bool) -> None:
    """Refuse a `social` that is plainly emissions. `is_named` says that the user chose its column.

    A benefit is a gain by its very name, so a header such as co2 may well mean a saving.
    """
    if "social" not in roles or counts["negative social"]:
        return
    header, question = roles["social"], _question("social", roles)
    is_bare = _BARE_HARM.fullmatch(header) and not _favours(counts, "active", "motor")
    if is_bare or (_is_named_like_a_harm(header) and _favours(counts, "motor", "active")):
        raise InputError(f"{question}. If it is a saving, rename it, as in co2_saved")
    if _favours(counts, "motor", "active") and not is_named:
        raise InputError(f"{question}. If more is better, {spell('social', header)} says so")


def _is_named_like_a_harm(header: str) -> bool:
    name = header.casefold()
    return any(word in name for word in _HARMS) and not any(word in name for word in _SAVINGS)


def _favours(counts: Counter[str], kind: str, other: str) -> bool:
    """Whether most modes of this kind have some, and most of the other kind have none."""
    return (
        2 * counts[f"{kind} positive"] > counts[kind]
        and 2 * counts[f"{other} positive"] < counts[other]
    )


def _question(role: str, roles: Mapping[str, str]) -> str:
    remedy = f"pass {spell('emissions', roles[role])} instead"
    if role == "benefit":
        remedy = "give as the benefit what each offer saves: the emissions without it, less these"
    return (
        f"{label(role, roles)} is never negative and looks like emissions, yet more of it "
        f"counts as better. If less is better, {remedy}"
    )

"""Input whose rows are all valid, but which does not mean what it would be read as.

The mistakes are emissions given as a gain, a control arm given as an offer, and a code such as
-1e9 given as an amount. For each, a `count_` function runs on every batch, in the pass that checks
the rows. The driver adds up the counts, and then warns or refuses.
"""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels import backend
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch, label
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.totals import Glance, refuse_totals


def refuse_mistakes(rows: Rows, glance: Glance, signs: Counter[str]) -> None:
    """Refuse a new input. A stored result's is never judged so: it must still open and verify.

    `glance` and `signs` are what the pass that checked the rows saw of their welfare.
    """
    refuse_totals(glance, rows)
    if rows.doubts:
        raise InputError(rows.doubts[0])
    _refuse_emissions(signs, rows.roles, is_named=rows.options.social is not None)


# Emissions passed as `social` or `benefit`, which would pay people to pollute.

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
_FIRST_ROWS = 64  # a negative value among them saves a look at the others


def count_signs(batch: Batch) -> Counter[str]:
    """Note a negative welfare. If there is none, count each kind of mode's rows that have some."""
    welfare = batch.welfare()
    if welfare[:_FIRST_ROWS].min() < 0 or welfare.min() < 0:
        return Counter({"negative social": 1})
    counts = Counter[str]()
    if batch.names.type != pa.string():
        return counts
    for kind, modes in _MODES.items():
        is_of_kind = arrays.to_numpy(pc.is_in(pc.utf8_lower(batch.names), pa.array(modes)))
        if is_of_kind.any():
            values = np.compress(is_of_kind.take(batch.name), welfare)
            counts[kind] = len(values)
            counts[f"{kind} positive"] = int(np.count_nonzero(values))
    return counts


def warn_of_emissions(counts: Counter[str], roles: Mapping[str, str]) -> None:
    """Warn if `social` is never negative and is named like a harm, or is zero just for cyclists."""
    role = "benefit" if "benefit" in roles else "social"
    if role not in roles or counts["negative social"]:
        return
    if _is_named_like_a_harm(roles[role]) or _favours(counts, "motor", "active"):
        warn(_emissions_question(role, roles))


def _refuse_emissions(counts: Counter[str], roles: Mapping[str, str], *, is_named: bool) -> None:
    """Refuse a `social` that is plainly emissions. `is_named` says that the user chose its column.

    A benefit is a gain by its very name, so a header such as co2 may well mean a saving.
    """
    if "social" not in roles or counts["negative social"]:
        return
    header = roles["social"]
    question = _emissions_question("social", roles)
    favours_motors = _favours(counts, "motor", "active")
    is_bare_harm = _BARE_HARM.fullmatch(header) and not _favours(counts, "active", "motor")
    if is_bare_harm or (favours_motors and _is_named_like_a_harm(header)):
        raise InputError(f"{question}. If it is a saving, rename it, as in co2_saved")
    if favours_motors and not is_named:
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


def _emissions_question(role: str, roles: Mapping[str, str]) -> str:
    if role == "benefit":
        remedy = "give as the benefit what each offer saves: the emissions without it, less these"
    else:
        remedy = f"pass {spell('emissions', roles[role])} instead"
    return (
        f"{label(role, roles)} is never negative and looks like emissions, yet more of it "
        f"counts as better. If less is better, {remedy}"
    )


# An experiment's control arm given as an offer, whose outcome would count as a gain.

_NO_OFFER = re.compile(
    r"(?i)(control|ctrl|baseline|hold.?out|placebo|untreated|status.?quo|none|nothing)"
    r"(.?(group|arm))?|no.?(offer|treatment|action|contact|coupon|promo|discount|e?.?mail)"
)
_FREE = "free for all:"
_GAINING = "free and gaining:"


def count_free(batch: Batch) -> Counter[str]:
    """Count the rows of each alternative that costs nothing for everyone in the batch."""
    is_free = batch.values("cost") == 0
    is_gaining = is_free & (batch.values("benefit") != 0)
    free_rows = np.bincount(batch.name[is_free], minlength=len(batch.names))
    gaining_rows = np.bincount(batch.name[is_gaining], minlength=len(batch.names))
    counts = Counter[str]()
    for code in np.flatnonzero(free_rows == len(batch.people)):
        name = batch.names[code].as_py()
        counts[_FREE + name] = int(free_rows[code])
        counts[_GAINING + name] = int(gaining_rows[code])
    return counts


def warn_of_control(counts: Counter[str], individuals: int) -> None:
    """Warn if everyone has a free alternative with a benefit. Refuse one named like a control."""
    names = sorted(key.removeprefix(_FREE) for key in counts if key.startswith(_FREE))
    suspects = [n for n in names if counts[_FREE + n] == individuals and counts[_GAINING + n]]
    controls = [name for name in suspects if _NO_OFFER.fullmatch(name)]
    if controls:
        raise InputError(_control_question(controls[0]))
    if suspects:
        warn(_control_question(suspects[0]))


def _control_question(name: str) -> str:
    return (
        f"{name!r} costs nothing for anyone, and its benefit counts as a gain. If it is what "
        f"happens without an offer, pass {spell('control', name)}; if it is a free offer, "
        f"{spell('control', 'none')} says so"
    )


# Amounts beyond the limits, and codes such as -1e9 for "unavailable".

HEAVIEST = 1e12  # weight, for offers, whose totals are not scaled to the weights
_FAR = 1e5  # a code is more than this many times the next value
_FEW_UNITS = 100  # a value of fewer grid units keeps under three digits
_LEAST_ROUND_CODE = 9.9e8  # from here, 1000000000 and 999999999 are codes
_LEAST_CERTAIN_CODE = 1e20  # from here, any value is


def refuse_out_of_range(largest: Mapping[str, float], roles: Mapping[str, str]) -> None:
    """Refuse a column whose largest magnitude passes the limit."""
    for role, size in largest.items():
        if size > LARGEST_AMOUNT and not role.startswith("total"):
            problem = (
                f"{label(role, roles)} reaches {size:g} in size; the limit is {LARGEST_AMOUNT:g}"
            )
            if role == "weight":
                raise InputError(problem)
            raise InputError(f"{problem}. {_advice_for_code(size)}")


def count_magnitudes(role: str, values: Floats, largest: float, grid: Grid) -> Counter[str]:
    """Count one batch's values that the grid would blur, and those near a likely code."""
    small_limit = _FEW_UNITS * float(grid.unit)
    if loops := backend.compiled():
        nonzero, small = loops.count_small(values, small_limit)
    else:
        nonzero = int(np.count_nonzero(values != 0))
        small = np.count_nonzero(np.abs(values) < small_limit) - (len(values) - nonzero)
    lost = 0
    if small:
        lost = int(np.count_nonzero(grid.is_rounded(values[np.abs(values) < small_limit])))
    counts = Counter({f"nonzero {role}": nonzero, f"lost {role}": lost})
    if _looks_like_code(largest):
        size = np.abs(values)
        lure = -largest if role == "cost" else largest  # with the sign that would be chosen
        counts[f"near {role}"] = int(np.count_nonzero((size >= largest / _FAR) & (size < largest)))
        counts[f"luring {role}"] = int(np.count_nonzero(values == lure))
        counts[f"ordinary {role}"] = int(np.count_nonzero(size[size < largest]))
    return counts


def check_magnitudes(
    role: str, roles: Mapping[str, str], counts: Counter[str], largest: float, grid: Grid
) -> None:
    """Refuse a column most of whose values the grid would erase, or whose likely code would count.

    Gains that small cannot matter beside real large ones, so welfare is refused only for a code.
    """
    reaches = f"{label(role, roles)} reaches {largest:g} in size"
    lost = counts[f"lost {role}"]
    erased = (
        f"{reaches}, and beside that {lost:,} much smaller values would keep under three digits"
    )
    if not _looks_like_code(largest):
        if role in ("utility", "cost") and 2 * lost > counts[f"nonzero {role}"]:
            raise InputError(f"{erased}. Are they all in the same unit?")
        return

    advice = _advice_for_code(largest)
    ordinary = counts[f"ordinary {role}"]
    if 2 * lost > ordinary:
        raise InputError(f"{erased}. {advice}")
    if not ordinary or counts[f"near {role}"]:
        return
    # A code in `social` alone may stand on someone's default, and leaving that would gain it all.
    is_in_social_alone = role == "social" and not counts["ordinary utility"]
    if counts[f"luring {role}"] or is_in_social_alone:
        raise InputError(f"{reaches}, far beyond the rest, and would decide the result. {advice}")
    warn(f"{reaches}, far beyond the rest, and is taken as a real value. {advice}")


def _looks_like_code(size: float) -> bool:
    """Whether it is a size that programs write for "none": 1e9, 999999999 or the largest float."""
    if size >= _LEAST_CERTAIN_CODE:
        return True
    return size > _LEAST_ROUND_CODE and bool(re.fullmatch(r"10*|9+", f"{size:.0f}"))


def _advice_for_code(size: float) -> str:
    threshold = float(f"{min(size / 10, 1e30):.0e}")  # rounded to one digit
    return (
        'If it is a code for "unavailable", mark such rows in a column `available`, '
        f"or pass {spell('unavailable_beyond', threshold)}"
    )

"""A check for an experiment's control arm given as an offer, whose outcome counts as a gain."""

import re
from collections import Counter

import numpy as np

from persincent_spark.errors import InputError, warn
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch

_NO_OFFER = re.compile(
    r"(?i)(control|ctrl|baseline|hold.?out|placebo|untreated|status.?quo|none|nothing)"
    r"(.?(group|arm))?|no.?(offer|treatment|action|contact|coupon|promo|discount|e?.?mail)"
)
_FREE, _GAINING = "free for all:", "free and gaining:"


def count_free(batch: Batch) -> Counter[str]:
    """Count the rows of each alternative that costs nothing for everyone in the batch."""
    free, size = batch.values("cost") == 0, len(batch.names)
    rows = np.bincount(batch.name[free], minlength=size)
    gaining = np.bincount(batch.name[free & (batch.values("benefit") != 0)], minlength=size)
    counts = Counter[str]()
    for at in np.flatnonzero(rows == len(batch.people)):
        name = batch.names[at].as_py()
        counts.update({_FREE + name: int(rows[at]), _GAINING + name: int(gaining[at])})
    return counts


def warn_of_control(counts: Counter[str], individuals: int) -> None:
    """Warn if everyone has a free alternative with a benefit. Refuse one named like a control."""
    names = (key.removeprefix(_FREE) for key in counts if key.startswith(_FREE))
    found = sorted(n for n in names if counts[_FREE + n] == individuals and counts[_GAINING + n])
    if controls := [name for name in found if _NO_OFFER.fullmatch(name)]:
        raise InputError(_question(controls[0]))
    if found:
        warn(_question(found[0]))


def _question(name: str) -> str:
    return (
        f"{name!r} costs nothing for anyone, and its benefit counts as a gain. If it is what "
        f"happens without an offer, pass {spell('control', name)}; if it is a free offer, "
        f"{spell('control', 'none')} says so"
    )

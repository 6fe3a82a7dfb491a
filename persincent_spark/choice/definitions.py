"""What a fit's terms meant, so that `prepare` notices a model that has changed since."""

import re
from collections.abc import Mapping

from persincent_spark.choice.model import Model
from persincent_spark.errors import warn


def definitions(model: Model) -> dict[str, str]:
    """Each term's expressions, and the attributes and derived columns that they rest on."""
    found = {f"terms.{term.name}": term.value.text for term in model.terms}
    found |= {f"terms.{t.name}.categories": t.categories.text for t in model.terms if t.categories}
    tables = [model.columns, *(each.attributes for each in model.alternatives.values())]
    pending = list(found.values())
    while pending:
        text = pending.pop()
        for name in (text, *re.findall(r"\w+", text), *re.findall(r"`([^`]+)`", text)):
            for formula in (table[name] for table in tables if name in table):
                if formula.where not in found:
                    found[formula.where] = formula.text
                    pending.append(formula.text)
    found |= {
        f"terms.{t.name}.alternatives": ", ".join(sorted(t.only)) for t in model.terms if t.only
    }
    found |= {"money.unit": model.money.unit} if model.money.unit else {}
    return dict(sorted(found.items()))


def warn_of_changes(model: Model, fitted: Mapping[str, str]) -> None:
    """Only a warning, since other records may hold the same quantities under other names."""
    now = definitions(model)
    changes = [
        f"{key} was {fitted.get(key, 'not defined')} and is {now.get(key, 'not defined')}"
        for key in sorted({*now, *fitted})
        if str(fitted.get(key, "")).replace(" ", "") != now.get(key, "").replace(" ", "")
    ]
    if changes:
        warn(
            f"the model has changed since the fit: {'; '.join(changes[:5])}. "
            "Unless the terms still mean the same, estimate again"
        )

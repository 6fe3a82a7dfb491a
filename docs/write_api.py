"""python docs/write_api.py: write docs/api.md from the docstrings of the exported names."""

import inspect
import re
from dataclasses import fields
from functools import cached_property
from pathlib import Path

import persincent_spark
from persincent_spark.engines.options import EngineOptions
from persincent_spark.tables.options import FileOptions, TableOptions

PAGE = Path(__file__).with_name("api.md")
KEYWORDS = {
    "table": {each.name for each in (*fields(TableOptions), *fields(EngineOptions))},
    "file": {each.name for each in (*fields(FileOptions), *fields(EngineOptions))},
    "engine": {each.name for each in fields(EngineOptions)},
}
HEAD = """\
# Python reference

Everything that `persincent_spark` exports. `make docs` writes this page from the docstrings.

| Type | Means |
|---|---|
| `TableLike` | A path, or a pandas, Polars, Arrow or Spark table |
| `Matrix` | A NumPy array, a pandas table or Series, or nested lists |
| `DataFrame` | A Spark DataFrame on Spark, and a pandas one in process |
| `PathLike` | A string or a `pathlib.Path` |

Results that hold numbers print as their commands do, and a notebook shows them as tables.
`Run`, `Offers` and
`Prepared` close at the end of a `with` block.
"""
SHORT = {
    "str | os.PathLike[str] | DataFrame | ArrowTable": "TableLike",
    "str | os.PathLike[str]": "PathLike",
}


def type_name(annotation):
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    text = re.sub(r"(persincent_spark|collections|typing)[\w.]*\.", "", text)
    for long, short in SHORT.items():
        text = text.replace(long, short)
    return text


def signature(name, function):
    """One parameter to a line if they are many. Shared keywords are named as a group."""
    found, words = inspect.signature(function), []
    shared = next(
        (k for k, keys in KEYWORDS.items() if keys <= set(found.parameters)),
        None,
    )
    hidden = KEYWORDS[shared] if shared else ()
    for each in found.parameters.values():
        if each.name not in ("self", *hidden):
            if each.kind == each.VAR_KEYWORD:
                words.append(f"**{each.name}")
                continue
            words += ["*"] * (each.kind == each.KEYWORD_ONLY and "*" not in words)
            default = "" if each.default is each.empty else f" = {each.default!r}"
            words.append(f"{each.name}: {type_name(each.annotation)}{default}")
    words += [f"**{shared}_keywords"] if shared else []
    inside = ", ".join(words)
    if len(inside) > 70:
        inside = "".join(f"\n    {word}," for word in words) + "\n"
    return f"```py\n{name}({inside}) -> {type_name(found.return_annotation)}\n```"


def prose(thing):
    """A docstring as Markdown: its sections become lists, and its example a code block."""
    text, _, example = inspect.getdoc(thing).partition("\n\nKeyword Args:")[0].partition(">>>")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"(?m)^ {4}([\w, ]+): ", lambda m: f"- `{m[1].replace(', ', '`, `')}`: ", text)
    text = re.sub(r"(?m)^(Args|Attributes|Raises):$", r"\1:\n", text).strip()
    return text + (f"\n\n```pycon\n>>>{example}\n```" if example else "")


def members(kind):
    for name in (name for name in dir(kind) if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | cached_property):
            yield f"**`{kind.__name__}.{name}`**: {prose(member)}"
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            method = getattr(kind, name)
            yield f"{signature(f'{kind.__name__}.{name}', method)}\n\n{prose(method)}"


def keyword_tables():
    solve, shown = persincent_spark.solve, set()
    texts = dict(re.findall(r"(?m)^ +(\w+): (.*)", solve.__doc__.partition("Keyword Args:")[2]))
    for kind, keys in reversed(KEYWORDS.items()):
        lines = [f"### {kind.capitalize()} keywords\n", *["Those above, and:\n"] * bool(shown)]
        lines += ["| Keyword | Type | Default | Meaning |", "|---|---|---|---|"]
        for name, each in inspect.signature(solve).parameters.items():
            if name in keys - shown:
                typed = type_name(each.annotation).replace("|", r"\|")
                lines.append(f"| `{name}` | `{typed}` | `{each.default!r}` | {texts[name]} |")
        shown |= keys
        yield "\n".join(lines)


def page():
    exported = {name: getattr(persincent_spark, name) for name in sorted(persincent_spark.__all__)}
    parts = [HEAD.strip(), "## Functions"]
    for name, function in exported.items():
        if inspect.isfunction(function):
            parts += [f"### {name}", signature(name, function), prose(function)]
    parts += ["## Shared keywords", *keyword_tables(), "## Classes"]
    for name, kind in exported.items():
        if inspect.isclass(kind):
            parts += [f"### {name}", prose(kind), *members(kind)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

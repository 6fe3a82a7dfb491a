"""python docs/write_api.py: write docs/api.md from the docstrings of the exported names."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import persincent_spark

PAGE = Path(__file__).with_name("api.md")
HEAD = """\
# Python reference

Everything that `persincent_spark` exports. `make docs` writes this page from the docstrings.
`help(solve)` gives the type and the meaning of each argument.

A table is a path, or a pandas, Polars, Arrow or Spark table. A returned `DataFrame` is Spark's on
Spark, and pandas' in process. Results print as their commands do. `Run`, `Offers` and `Prepared`
close at the end of a `with` block."""
SECTION = re.compile(r"\n\n(?=Args:|Keyword Args:|Attributes:|Raises:|>>>)")


def shared_keywords():
    """The groups of keywords that many functions take. Each includes the groups after it."""

    def listed(function):
        return re.findall(r"(?m)^ +(\w+):", function.__doc__.partition("Keyword Args:")[2])

    return {
        "table_options": listed(persincent_spark.solve),
        "file_options": listed(persincent_spark.estimate),
        "engine_options": listed(persincent_spark.load),
    }


def parameters(function):
    """The names in its signature, with a group of shared keywords as one."""
    found = dict(inspect.signature(function).parameters)
    found.pop("self", None)
    shared = []
    for group, names in shared_keywords().items():
        if found.keys() >= set(names):
            found = {name: each for name, each in found.items() if name not in names}
            shared.append(f"**{group}")

    words = []
    for name, each in found.items():
        if each.kind == each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.kind == each.VAR_KEYWORD:
            words.append(f"**{name}")
        elif each.default is each.empty:
            words.append(name)
        else:
            words.append(f"{name}={each.default!r}")
    return words + shared


def signature(name, function):
    returned = inspect.signature(function).return_annotation
    if not isinstance(returned, str):
        returned = inspect.formatannotation(returned)
    call = f"{name}({', '.join(parameters(function))})"
    if returned == "None":
        return call
    without_modules = re.sub(r"\b[a-z_][\w.]*\.", "", returned)
    return f"{call} -> {without_modules}"


def code_block(text):
    return f"```text\n{textwrap.fill(text, width=100, subsequent_indent='    ')}\n```"


def description(thing):
    """A docstring without its sections and its example."""
    return SECTION.split(inspect.getdoc(thing))[0]


def in_one_line(text):
    return " ".join(text.split())


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def attributes(kind):
    """A list item for each entry under `Attributes:`, and one for the fields that have none."""
    section = inspect.getdoc(kind).partition("Attributes:\n")[2]
    entries = re.findall(r"(?ms)^ {4}(\w[\w, ]*): (.*?)(?=^ {4}\w|\Z)", section)
    items, named = [], []
    for names, text in entries:
        items.append(f"- {quoted(names.split(', '))}: {in_one_line(text)}")
        named += names.split(", ")
    if entries and dataclasses.is_dataclass(kind):
        public = [each.name for each in dataclasses.fields(kind) if not each.name.startswith("_")]
        others = [name for name in public if name not in named]
        if others:
            items.append(f"- Also {quoted(others)}.")
    return items


def members(kind):
    """A list item for each public property and method."""
    items = []
    for name in dir(kind):
        if name.startswith("_"):
            continue
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | cached_property):
            items.append(f"- `{name}`: {in_one_line(description(member))}")
        elif inspect.isfunction(member) or isinstance(member, classmethod):
            method = getattr(kind, name)
            items.append(f"- `{signature(name, method)}`: {in_one_line(description(method))}")
    return items


def shared_section():
    table, file, engine = shared_keywords().values()
    return "\n".join(
        [
            f"- `engine_options`: {quoted(engine)}.",
            f"- `file_options`: those, and {quoted(name for name in file if name not in engine)}.",
            f"- `table_options`: those, and {quoted(name for name in table if name not in file)}.",
        ]
    )


def page():
    exported = {name: getattr(persincent_spark, name) for name in sorted(persincent_spark.__all__)}
    parts = [HEAD, "## Functions"]
    for name, function in exported.items():
        if inspect.isfunction(function):
            parts += [f"### {name}", code_block(signature(name, function)), description(function)]
    parts += ["## Shared keywords", shared_section(), "## Classes"]
    for name, kind in exported.items():
        if inspect.isclass(kind):
            parts += [f"### {name}", description(kind)]
            items = attributes(kind) + members(kind)
            if items:
                parts.append("\n".join(items))
    text = "\n\n".join(parts) + "\n"
    return re.sub(r"docs/(\w+\.md)", r"[\1](\1)", text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

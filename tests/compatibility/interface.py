"""python interface.py: the names that a program may rely on, as JSON, to keep with a release."""

import dataclasses
import inspect
import json

import persincent_spark as ps
from persincent_spark.cli.main import COMMANDS, parser_of


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return {
        each.name: {
            "position": at if each.kind != each.KEYWORD_ONLY else None,
            "default": repr(each.default),
        }
        for at, each in enumerate(listed)
        if each.kind != each.VAR_KEYWORD
    }


def members(kind):
    own = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted(name for name in {*own, *dir(kind)} if not name.startswith("_"))


def interface():
    exported = {name: getattr(ps, name) for name in ps.__all__}
    return {
        "functions": {n: parameters(f) for n, f in exported.items() if inspect.isfunction(f)},
        "classes": {
            n: members(c)
            for n, c in exported.items()
            if inspect.isclass(c) and not issubclass(c, Exception)
        },
        "flags": {
            name: sorted(
                flag for action in parser_of(name)._actions for flag in action.option_strings
            )
            for name in COMMANDS
        },
    }


if __name__ == "__main__":
    print(json.dumps(interface()))

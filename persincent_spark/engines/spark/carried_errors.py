"""An `InputError` on its way from a worker to the driver, where only text arrives.

Spark Connect may cut that text at 2,048 characters, so any start of it can be read.
"""

import json
import re

from persincent_spark.errors import InputError

_MARK = "PERSINCENT_INPUT_ERROR"
# The class, then the message as a JSON string, which may lack its end.
_CARRIED = re.compile(_MARK + r' (\w+) "((?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u[0-9a-f]{4})*)(")?')


def as_text(error: InputError) -> str:
    """One line with the error's class and message."""
    return f"{_MARK} {type(error).__name__} {json.dumps(str(error), ensure_ascii=False)}"


def from_text(text: str) -> InputError | None:
    """The error that `as_text` put anywhere in Spark's `text`, if there is one."""
    found = _CARRIED.search(text)
    if found is None:
        return None
    name, escaped, closing_quote = found.groups()
    message = json.loads(f'"{escaped}"')
    if not closing_quote:
        message = f"{message.rstrip('.')}... (Spark cut this message short)"
    return _with_subclasses(InputError).get(name, InputError)(message)


def _with_subclasses(kind: type[InputError]) -> dict[str, type[InputError]]:
    by_name = {kind.__name__: kind}
    for subclass in kind.__subclasses__():
        by_name |= _with_subclasses(subclass)
    return by_name

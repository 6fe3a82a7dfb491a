"""Named stages of work: logged for whoever watches, and timed for the summary."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("persincent")


@contextmanager
def stage(label: str, seconds: dict[str, float] | None = None) -> Iterator[None]:
    """Announce a stage, such as "reading the input", and add its duration to `seconds`."""
    log.info(label, extra={"stage": True})
    began = time.perf_counter()
    yield
    if seconds is not None:
        seconds[label] = round(seconds.get(label, 0.0) + time.perf_counter() - began, 3)

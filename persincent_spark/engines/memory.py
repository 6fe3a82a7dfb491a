"""How much memory this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")
# Threads and allocators reserve address space that they never fill.
ADDRESSES_PER_BYTE = 1.5
ADDRESSES_RESERVED = 2 << 30
ASSUMED_BYTES = 8 << 30  # where the system does not tell


def memory_bytes() -> int:
    """The machine's memory, or less under a limit of a cgroup or of `ulimit`."""
    limits = [_installed_bytes()]
    limits += _cgroup_limits()
    limits += _process_limits()
    return min(limits)


def _installed_bytes() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return ASSUMED_BYTES


def _cgroups() -> set[Path]:
    """This process's own groups for memory, and each above them."""
    groups = {Path("/")}
    with suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # version 2 names none
                groups.add(Path(path))
                groups.update(Path(path).parents)
    return groups


def _cgroup_limits() -> Iterator[int]:
    for group in _cgroups():
        # In version 2 of cgroups, and in version 1.
        for file in (f"{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                yield int((ROOT / f"sys/fs/cgroup/{file}").read_text())


def _process_limits() -> Iterator[int]:
    with suppress(ImportError):  # Windows has none
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                yield int(max(limit - ADDRESSES_RESERVED, limit / 4) / ADDRESSES_PER_BYTE)

"""Whether a factorisation will fit in memory."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_NEGLIGIBLE = 2e7  # bytes, for which looking the limit up would take longer than the factors
_PROCESS = Path("/proc/self")
# By the type of the file system, which tells version 2 of cgroups from version 1.
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def memory_limit() -> float:
    """The bytes that this process may use, as far as the system tells."""
    limits = [math.inf, _physical_memory()]
    with contextlib.suppress(OSError, ValueError):  # only Linux has cgroups
        for path in _cgroup_limit_files():
            with contextlib.suppress(OSError, ValueError):  # no limit is "max", or no file
                limits.append(int(path.read_bytes()))
    with contextlib.suppress(ImportError):
        import resource

        for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
            limits.append(resource.getrlimit(kind)[0])
    return min(limit for limit in limits if limit > 0)


def _physical_memory() -> float:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ImportError):
        import psutil

        return psutil.virtual_memory().total
    return math.inf


def _cgroup_limit_files() -> Iterator[Path]:
    """Those of this process's cgroup and of its parents, each of which binds it: see cgroups(7)."""
    groups = {}
    for line in _lines("cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        if kind not in groups:
            continue
        # A container sees only the part of the hierarchy below `root`.
        root, folder = map(_unescaped, mount.split(" ")[3:5])
        own = groups[kind]
        below = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        for level in below, *below.parents:
            yield Path(folder, level, _LIMIT_FILES[kind])


def _lines(name: str) -> list[str]:
    return os.fsdecode((_PROCESS / name).read_bytes()).splitlines()


def _unescaped(path: str) -> str:
    """The kernel writes spaces and backslashes in a mount's paths as octal codes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def fits(needed: float) -> bool:
    return needed < _NEGLIGIBLE or needed < 0.7 * memory_limit()


def require_memory(needed: float, solver: str) -> None:
    if not fits(needed):
        raise MemoryError(
            f'linear_solver="{solver}" would need about {needed / 1e9:.1f} GB of memory for its '
            f"factors, and {memory_limit() / 1e9:.1f} GB can be had. "
            'Use linear_solver="auto" or "amg", which iterate instead.'
        )

"""How much memory this process can really have: the node, cgroups, SLURM and ulimit."""

import os
import resource
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from .node import from_environment

# Less than this is not worth the files that must be read to ask.
NEGLIGIBLE_BYTES = 2**24
# Version 1 of control groups gives a number this large for no limit.
_UNLIMITED = 2**62
# A set-up of ours was seen to map 1.5 to 2.1 times the memory that it touched.
_MAPPED = 2


def available_bytes(ranks_on_node: int = 1, root: Path = Path("/")) -> int:
    """This rank's share of the memory that is still free, by the tightest limit."""
    shares = [free // ranks_on_node for free in (_node_free(root), *_cgroups_free(root))]
    shares += [limit - _bytes_in_use(root)[1] for limit in _slurm_shares(ranks_on_node)]
    return max(min(shares + address_space_left(root)), 0)


def touchable_bytes(ranks_on_node: int = 1) -> int:
    """The same for our own arrays, which map more than they touch. `ulimit` counts it all."""
    return min(
        [available_bytes(ranks_on_node), *(left // _MAPPED for left in address_space_left())]
    )


def address_space_left(root: Path = Path("/")) -> list[int]:
    """Return the bytes left under each of `ulimit -v` and `ulimit -d` that is set."""
    limits = {0: resource.RLIMIT_AS, 5: resource.RLIMIT_DATA}
    return [
        limit - _bytes_in_use(root)[field]
        for field, kind in limits.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def _bytes_in_use(root: Path) -> list[int]:
    """Field 0 is the mapped memory, field 1 the resident, and field 5 the data."""
    return [
        pages * resource.getpagesize() for pages in _numbers(root / "proc/self/statm") or [0] * 6
    ]


def _words(path: Path) -> list[str]:
    try:
        with open(path, "rb", buffering=0) as file:  # every small solve reads several
            return file.read().decode(errors="replace").split()
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _words(path) if word.isdigit()]


def _entry(path: Path, key: str) -> int:
    words = _words(path)
    return int(words[words.index(key) + 1]) if key in words else 0


def _node_free(root: Path) -> int:
    free = 1024 * _entry(root / "proc/meminfo", "MemAvailable:")
    return free or os.sysconf("SC_PHYS_PAGES") * resource.getpagesize() // 2


def _cgroups_free(root: Path) -> Iterator[int]:
    """Room left in each control group above this process. Page cache counts as room."""
    for folder, files, prefix in _limited_cgroups(root):
        if (limit := _numbers(folder / files[0])) and (used := _numbers(folder / files[1])):
            kinds = ("inactive_file", "active_file")
            cached = sum(_entry(folder / "memory.stat", prefix + kind) for kind in kinds)
            yield limit[0] - used[0] + cached


@cache
def _limited_cgroups(root: Path) -> list[tuple[Path, tuple[str, str], str]]:
    """Return each one's folder, its files of the limit and the use, and its prefix for totals."""
    found = []
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            mount, files, prefix = "", ("memory.max", "memory.current"), ""
        elif "memory" in controllers.split(","):
            mount, prefix = "memory", "total_"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes")
        else:
            continue
        inside = Path(group.lstrip("/"))
        for folder in (
            root / "sys/fs/cgroup" / mount / level for level in (inside, *inside.parents)
        ):
            if (limit := _numbers(folder / files[0])) and limit[0] < _UNLIMITED:
                found.append((folder, files, prefix))
    return found


def _slurm_shares(ranks_on_node: int) -> Iterator[int]:
    """SLURM may enforce its limits by polling, with no cgroup to show them."""
    cpus = from_environment("SLURM_CPUS_ON_NODE") or ranks_on_node
    for megabytes in (
        from_environment("SLURM_MEM_PER_NODE"),
        from_environment("SLURM_MEM_PER_CPU") * cpus,
    ):
        if megabytes:
            yield megabytes * 2**20 // ranks_on_node

"""How much memory this process can really have: the node, cgroups, SLURM and ulimit."""

import os
import resource
from collections.abc import Iterator
from pathlib import Path

# Less than this is not worth the files that must be read to ask.
NEGLIGIBLE_BYTES = 2**24
# Version 1 of control groups gives a number this large for no limit.
_UNLIMITED = 2**62


def available_bytes(ranks_on_node: int = 1, root: Path = Path("/")) -> int:
    """This rank's share of the memory that is still free, by the tightest limit."""
    pages = _numbers(root / "proc/self/statm") or [0] * 6
    mapped, resident, data = (pages[field] * resource.getpagesize() for field in (0, 1, 5))
    shares = [free // ranks_on_node for free in (_node_free(root), *_cgroups_free(root))]
    shares += [limit - resident for limit in _slurm_shares(ranks_on_node)]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            shares.append(limit - used)
    return max(min(shares), 0)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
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
        for level in (inside, *inside.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            limit = _numbers(folder / files[0])
            if limit and limit[0] < _UNLIMITED and (used := _numbers(folder / files[1])):
                kinds = ("inactive_file", "active_file")
                cache = sum(_entry(folder / "memory.stat", prefix + kind) for kind in kinds)
                yield limit[0] - used[0] + cache


def _slurm_shares(ranks_on_node: int) -> Iterator[int]:
    """SLURM may enforce its limits by polling, with no cgroup to show them."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdigit() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or ranks_on_node
    for megabytes in (number("SLURM_MEM_PER_NODE"), number("SLURM_MEM_PER_CPU") * cpus):
        if megabytes:
            yield megabytes * 2**20 // ranks_on_node

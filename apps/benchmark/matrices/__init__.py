"""The benchmark's systems. A name is NAME:SIZE, where the size is the cells along a side."""

import urllib.request
from pathlib import Path

import numpy as np

from . import changing, elements, external, graphs, physics, waves
from .system import System, Unavailable

COLLECTION = "https://sparse.tamu.edu/MM"
_SYSTEMS = elements.SYSTEMS | waves.SYSTEMS | changing.SYSTEMS | physics.SYSTEMS


def provide(name: str, folder: Path) -> str:
    """Return what the ranks load: a folder of files, or the name if they build it themselves."""
    kind, _, size = name.partition(":")
    path = folder / f"{kind}-{size}"
    if path.exists():
        return str(path)
    if external.has(kind):
        external.generate(kind, size, path)
    elif kind in _SYSTEMS | graphs.MATRICES:
        _generate(kind, int(size)).save(path)
    else:
        return name
    return str(path)


def _generate(kind: str, size: int) -> System:
    if kind in _SYSTEMS:
        return _SYSTEMS[kind](size)
    rng = np.random.default_rng(0)
    A = graphs.MATRICES[kind](size, rng).tocsr()
    A.eliminate_zeros()
    return System(A, rng.standard_normal(A.shape[0]))


def from_collection(name: str, folder: Path, address: str = COLLECTION) -> Path:
    """Return the file of a matrix such as HB/watt_2. It is downloaded if the folder lacks it."""
    stem = name.rpartition("/")[2]
    if found := sorted(folder.glob(f"{stem}.*")):
        return found[0]
    try:
        with urllib.request.urlopen(f"{address}/{name}.tar.gz", timeout=60) as source:
            archive = source.read()
    except OSError as error:
        raise Unavailable(f"{name} is not in {folder}, and its download failed: {error}") from None
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / f"{stem}.tar.gz").write_bytes(archive)
    return path

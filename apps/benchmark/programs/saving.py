"""The command line and the files that all scripts in this folder have in common."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


def arguments() -> tuple[str, Path]:
    """Return the size, which each script reads in its own way, and the folder for the system."""
    parser = argparse.ArgumentParser()
    parser.add_argument("size")
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    return args.size, args.folder


def save(folder: Path, A: Any, b: ArrayLike, **arrays: ArrayLike) -> None:
    """Write the files that `matrices.system.System.load` reads."""
    folder.mkdir(parents=True, exist_ok=True)
    sp.save_npz(folder / "A.npz", sp.csr_matrix(A).sorted_indices(), compressed=False)
    np.save(folder / "b.npy", np.ravel(b))
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)

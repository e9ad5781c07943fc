"""Systems that other programs assemble, in their own numbering and units.

The script `programs/PROGRAM_CASE.py SIZE FOLDER` runs a program, and writes `A.npz`, `b.npy` and
any further arrays of a `System` into the folder. Each program is installed on first use.
"""

import os
import shutil
import subprocess
import sys
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from .system import Unavailable

SCRIPTS = Path(__file__).parents[1] / "programs"


class Needs(NamedTuple):
    apt: tuple[str, ...] = ()
    pip: tuple[str, ...] = ()
    conda: tuple[str, ...] = ()


PROGRAMS = {
    "opm": Needs(apt=("libopm-simulators-bin",)),
    "ccx": Needs(apt=("calculix-ccx", "gmsh")),
    "ng": Needs(pip=("ngsolve",)),
    "fipy": Needs(pip=("fipy",)),
    "casadi": Needs(pip=("casadi",)),
    "dolfinx": Needs(conda=("fenics-dolfinx", "scipy")),
    "petsc": Needs(apt=("libpetsc-real3.18-dev", "libpetsc3.18-dev-examples")),
}


def has(kind: str) -> bool:
    return kind.partition("_")[0] in PROGRAMS and (SCRIPTS / f"{kind}.py").exists()


def generate(kind: str, size: str, folder: Path) -> None:
    """The folder appears whole or not at all. It raises OSError if the program can't be run."""
    program = kind.partition("_")[0]
    draft = folder.with_name(folder.name + ".part")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        python = _install(PROGRAMS[program], folder.parent.resolve() / "environments" / program)
    except OSError as error:
        packages = ", ".join(chain(*PROGRAMS[program]))
        raise Unavailable(f"{kind} needs {packages}, and the install failed: {error}") from None
    _run(*python, SCRIPTS / f"{kind}.py", size, draft.resolve())
    draft.rename(folder)


def _install(needs: Needs, prefix: Path) -> list[str | Path]:
    """Return the command for a Python that has SciPy and the program."""
    if needs.apt and subprocess.run(["dpkg", "-s", *needs.apt], capture_output=True).returncode:
        apt = "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=600"
        _run(*apt, "update")
        _run(*apt, "install", "-y", "--no-install-recommends", *needs.apt)
    python, done = prefix / "bin/python", prefix / ".installed"
    if not done.exists():
        if needs.conda:
            _run("micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", *needs.conda)
        else:
            _run(sys.executable, "-m", "venv", prefix)
            _run(python, "-m", "pip", "install", "-q", "scipy", *needs.pip)
        done.touch()
    return ["micromamba", "run", "-p", prefix, "python"] if needs.conda else [python]


def _run(*words: str | Path) -> None:
    """A program may bring a PETSc of its own, and must not find ours."""
    ours = "PETSC_DIR", "PYTHONPATH"
    env = {key: value for key, value in os.environ.items() if key not in ours}
    if subprocess.run(words, stdin=subprocess.DEVNULL, stdout=sys.stderr, env=env).returncode:
        raise OSError(f"'{' '.join(map(str, words))}' failed")

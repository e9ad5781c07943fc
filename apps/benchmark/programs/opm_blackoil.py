"""OPM Flow: the third Newton system of a three-phase five-spot, on SIZE x 2 SIZE x SIZE/2 cells.

The permeability is log-normal and layered. The unknowns of a cell are the water saturation, the
pressure in pascals and the gas. The wells are eliminated.
"""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.ndimage
from saving import arguments, save

_FLOW = (
    "flow",
    "CASE.DATA",
    "--linear-solver-verbosity=11",  # from this level on, it writes each linear system
    "--matrix-add-well-contributions=true",
    "--initial-time-step-in-days=10",
    "--threads-per-process=1",
)
_DECK = """RUNSPEC
DIMENS
{nx} {ny} {nz} /
OIL
WATER
GAS
DISGAS
METRIC
TABDIMS
/
EQLDIMS
/
WELLDIMS
5 {nz} 1 5 /
START
1 JAN 2020 /
GRID
DX
{cells}*12 /
DY
{cells}*6 /
DZ
{cells}*1 /
TOPS
{columns}*2500 /
{rock}
PROPS
PVTW
250 1.02 4.5e-5 0.4 0 /
ROCK
250 4e-5 /
DENSITY
840 1020 0.9 /
SWOF
0.2 0 1 0
0.35 0.06 0.56 0
0.5 0.25 0.25 0
0.65 0.56 0.06 0
0.8 0.9 0 0
1 1 0 0 /
SGOF
0 0 1 0
0.05 0 0.8 0
0.3 0.2 0.2 0
0.6 0.7 0 0
0.8 1 0 0 /
PVDG
20 0.06 0.012
100 0.011 0.015
200 0.0055 0.02
300 0.004 0.026
600 0.0027 0.04 /
PVTO
10 20 1.06 2.2 /
50 100 1.16 1.6 /
100 200 1.28 1.2 /
150 300 1.4 0.95
600 1.35 1.2 /
/
SOLUTION
EQUIL
2500 250 2700 0 2300 0 1 0 0 /
RSVD
2300 110
2700 110 /
SCHEDULE
WELSPECS
{heads}
/
COMPDAT
{perforations}
/
WCONPROD
'P*' OPEN BHP 5* 210 /
/
WCONINJE
I WATER OPEN RATE {rate} 1* 500 /
/
TSTEP
10 /
END
"""


def _rock(nx: int, ny: int, nz: int) -> str:
    """Return the deck's porosities and permeabilities."""
    noise = np.random.default_rng(0).normal(size=(nz, ny, nx))
    quality = scipy.ndimage.gaussian_filter(noise, (0.5, 5, 2)).ravel()
    quality /= quality.std()
    permeability = np.clip(30 * np.exp(2.5 * quality), 1e-3, 2e4)
    properties = {
        "PORO": np.clip(0.18 + 0.05 * quality, 0.02, 0.4),
        "PERMX": permeability,
        "PERMY": permeability,
        "PERMZ": permeability / 10,
    }
    lines = []
    for keyword, values in properties.items():
        lines += [keyword, *(f"{value:.4g}" for value in values), "/"]
    return "\n".join(lines)


def _deck(nx: int, ny: int, nz: int) -> str:
    """Return the input file. Four wells in the corners produce, and one in the middle injects."""
    wells = {"P1": (1, 1), "P2": (nx, 1), "P3": (1, ny), "P4": (nx, ny), "I": (nx // 2, ny // 2)}
    heads, perforations = [], []
    for well, (i, j) in wells.items():
        phase = "WATER" if well == "I" else "OIL"
        heads.append(f"{well} G {i} {j} 2500 {phase} /")
        perforations.append(f"{well} {i} {j} 1 {nz} OPEN 2* 0.2 /")
    cells = nx * ny * nz
    return _DECK.format(
        nx=nx,
        ny=ny,
        nz=nz,
        cells=cells,
        columns=nx * ny,
        rock=_rock(nx, ny, nz),
        heads="\n".join(heads),
        perforations="\n".join(perforations),
        rate=cells / 200,
    )


def _dumps(work: Path, iteration: int, part: str) -> list[Path]:
    """Return the files of a Newton iteration, which is counted from 0."""
    return sorted(work.glob(f"reports/*nit_{iteration}_*{part}*.mm"))


def _read(path: Path) -> Any:
    # SciPy may add a suffix to a name that it does not know.
    with path.open("rb") as file:
        return scipy.io.mmread(file)


def main(size: str, folder: Path) -> None:
    n = int(size)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        (work / "CASE.DATA").write_text(_deck(n, 2 * n, n // 2))
        with subprocess.Popen(_FLOW, cwd=work, stdout=subprocess.DEVNULL) as flow:
            # The files of the next iteration show that ours are complete.
            while flow.poll() is None and not _dumps(work, 3, "matrix"):
                time.sleep(0.2)
            flow.terminate()
        A = _read(_dumps(work, 2, "matrix")[0])
        b = _read(_dumps(work, 2, "rhs")[0])
    save(folder, A, b, block_size=3)


if __name__ == "__main__":
    main(*arguments())

"""The systems of the records, by the program that made them.

A name is one of the benchmark's, or GROUP/NAME from the SuiteSparse collection. With a suffix, as
in `euler2d:112+shuffled`, it is one of the `copies`.
"""

from pathlib import Path

import matrices
import numpy as np
from matrices.system import System

from .copies import COPIES

_PROGRAMS = {
    "OPM Flow": "opm_blackoil:18 opm_blackoil:48 opm_blackoil:18+shuffled opm_blackoil:18+by_field",
    "CalculiX": """ccx_bracket:8 ccx_bracket:3.6 ccx_shell:40 ccx_shell:140
        ccx_bracket:8+by_field""",
    "NGSolve": """ng_channel:0.08 ng_channel:0.031 ng_magnet:0.3 ng_magnet:0.11 ng_heatsink:6
        ng_heatsink:2.2 ng_heatsink:6+shuffled""",
    "FiPy": "fipy_cahn:20 fipy_cahn:50",
    "CasADi": "casadi_kkt:16 casadi_kkt:26",
    "DOLFINx": """dolfinx_navier:40 dolfinx_navier:72 dolfinx_hdg:24 dolfinx_hdg:56 dolfinx_hdiv:50
        dolfinx_hdiv:120 dolfinx_biharmonic:70 dolfinx_biharmonic:160 dolfinx_cahn:96
        dolfinx_cahn:200 dolfinx_elasticity:14 dolfinx_elasticity:20 dolfinx_cahn:200+by_field
        dolfinx_elasticity:20+shuffled""",
    "PETSc": """petsc_cavity:70 petsc_cavity:160 petsc_ice:32 petsc_ice:48 petsc_subduction:60
        petsc_subduction:118 petsc_radiation:150 petsc_radiation:360 petsc_stokes:80
        petsc_stokes:180 petsc_radiation:360+shuffled petsc_radiation:360+rescaled
        petsc_cavity:160+by_field petsc_stokes:180+rescaled""",
    "compressible flow": """euler2d:64 euler2d:112 euler3d:14 euler3d:22 euler2d:112+by_field
        euler3d:22+shuffled euler2d:112+rescaled""",
    "incompressible flow": """simple3d:28 simple3d:52 simple3d:100 coupledfv:17 coupledfv:24
        simple3d:52+shuffled coupledfv:24+by_field coupledfv:24+rescaled""",
    "networks": "circuit:7000 circuit:26500 powerflow:6800 powerflow:18000 circuit:26500+shuffled",
    "continua": "contact:20 contact:28 boussinesq3d:8 boussinesq3d:11",
    "particles": """mhd2d:64 mhd2d:160 potential3d:30 potential3d:56 driftdiffusion:80
        driftdiffusion:160 driftdiffusion:160+by_field""",
    "waves": "seismic3d:26 seismic3d:60 shaker3d:8 shaker3d:14",
    "scikit-fem": """jump3d:22 jump3d:46 quadratic3d:32 dg2d:70 dg2d:150 elastic3d:18 bracket3d:4
        bracket3d:9 stokes3d:8 stokes3d:16 navier3d:8 navier3d:16 cavity2d:96 darcy2d:160
        darcy3d:26 biot3d:8 biot3d:16 cahn3d:24 cahn3d:44 control3d:44 eddy3d:16""",
    "stencils": """recirculating:100 recirculating:400 recirculating:1260 convdiff3d:22
        convdiff3d:40 convdiff3d:100 convdiff3d:160 helmholtz:300 oseen:60 oseen:200 stokes:24
        anisotropic:60 rotated:300 supg:50 network:400 pagerank:300 central:40 heat:27 heat:60""",
    "textbook": """poisson2d:120 poisson2d:300 poisson2d:800 poisson3d:24 poisson3d:44 poisson3d:90
        upwind2d:200 upwind2d:600 staggered2d:80 staggered2d:250 implicit2d:150 implicit2d:900
        implicit3d:30 implicit3d:100""",
    "SuiteSparse": """Averous/epb3 Bai/af23560 Bomhof/circuit_1 DRIVCAV/cavity10 FEMLAB/poisson3Da
        GHS_indef/bratu3d GHS_indef/tuma1 Hamm/memplus HB/gemat11 HB/orani678 HB/sherman3
        HB/sherman5 PARSEC/Na5 Shen/e40r0100 Simon/raefsky1 Wang/wang4""",
}
_COMPLEX = "waves"
# The unknowns at each node, for the copies.
_BLOCKS = {
    "opm_blackoil": 3,
    "ccx_bracket": 3,
    "dolfinx_cahn": 2,
    "dolfinx_elasticity": 3,
    "petsc_cavity": 4,
    "petsc_stokes": 3,
    "euler2d": 4,
    "euler3d": 5,
    "coupledfv": 4,
    "driftdiffusion": 3,
}


def names(is_complex: bool) -> list[str]:
    """Return those for a PETSc with real, or with complex scalars."""
    lists = (text for program, text in _PROGRAMS.items() if (program == _COMPLEX) == is_complex)
    return " ".join(lists).split()


def program_of(name: str) -> str:
    """A system that is not listed is a program of its own."""
    return next((program for program, text in _PROGRAMS.items() if name in text.split()), name)


def provide(name: str, folder: Path, collection: Path) -> str:
    """Return what the ranks load."""
    if "/" in name:
        return str(matrices.from_collection(name, collection))
    original, _, copy = name.partition("+")
    source = matrices.provide(original, folder)
    if not copy:
        return source
    path = Path(f"{source}+{copy}")
    if not path.exists():
        block = _BLOCKS.get(original.partition(":")[0], 1)
        COPIES[copy](System.load(Path(source)), block, np.random.default_rng(0)).save(path)
    return str(path)

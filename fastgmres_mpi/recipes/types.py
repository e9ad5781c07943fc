"""The registry: every type of recipe, with its parameters and what it makes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..errors import InputError
from ..petsc import pcs
from ..precond.auxiliary import AXES, AuxiliarySpace, Gradients, NodalVectors
from ..precond.base import Maker, Preconditioner
from ..precond.block_ilu import ORDERINGS, NodalILU
from ..precond.builtin import Builtin
from ..precond.combinators.changed import Reordered, Shifted
from ..precond.combinators.coarse import CoarseCorrection, Space
from ..precond.combinators.decoupled import Decoupled
from ..precond.combinators.fields import Field, Fields
from ..precond.combinators.sums import Product, Sum
from ..precond.cpr import PressureResidual, Pressures
from ..precond.direct import libraries
from ..precond.multilevel.multigrid import Multigrid, Relaxation
from ..precond.multilevel.space import Aggregates
from ..precond.schur.schur import BlockPreconditioner
from .parameters import (
    FLAG,
    GROUPS,
    NAME,
    NUMBER,
    OPTIONS,
    PART,
    PARTS,
    Parameter,
    one_of,
    whole_number,
)


class Type(NamedTuple):
    make: Callable[..., Preconditioner]
    """It takes the parameters as keywords, and each part as a `Maker`."""
    parameters: dict[str, Parameter]
    required: tuple[str, ...] = ()
    name: str = ""
    """As `--pc`, a result and a checkpoint spell it, if that is not as the recipe does."""
    reads_options: bool = False
    """Whether it takes the keyword `prefix` at the root, to read the KSP's options."""


def _one_level(name: str, options: Any = None, **root: Any) -> Preconditioner:
    if root and options is None:
        return Builtin(name, root["prefix"])
    return Builtin(name, options=options or {})


def _ilu(levels: int | None = None, options: Any = None, **root: Any) -> Preconditioner:
    if levels is not None:
        options = {"pc_factor_levels": levels} | (options or {})
    return _one_level("ilu", options, **root)


def _petsc(pc: str, options: Any = None, **root: Any) -> Preconditioner:
    if not pcs.is_petscs(pc):
        raise InputError(f"this PETSc has no PC of the type {pc!r}")
    if {"pc_type", "pc_python_type"} & set(options or ()) and pc != PETSc.PC.Type.PYTHON:
        raise InputError("the type of the PC belongs in pc, and not among the options")
    return _one_level(pc, options, **root)


def _direct(
    library: str | None = None,
    max_entries: int | None = None,
    prefix: str | None = None,
    **of_mumps: Any,
) -> Preconditioner:
    if not library:
        library = "mumps" if of_mumps or (libraries.has("mumps") and not max_entries) else "superlu"
    if library == "mumps":
        if max_entries:
            raise InputError("max_entries is for the library superlu")
        return libraries.Mumps(prefix=prefix, **of_mumps)
    if of_mumps:
        raise InputError(f"{next(iter(of_mumps))} is for the library mumps")
    from ..precond.direct.superlu import SuperLU  # SciPy is slow to load

    return SuperLU(max_entries)


def _coarse_correction(
    solver: Maker, space: str = "aggregates", rows: int | None = None
) -> Preconditioner:
    if rows and space != "aggregates":
        raise InputError(f"rows is for the space aggregates, not for {space}")
    spaces: dict[str, Space] = {"aggregates": Aggregates(rows), "pressures": Pressures()}
    spaces["gradients"] = Gradients()
    spaces |= {f"vectors_{axis}": NodalVectors(axis) for axis in AXES}
    return CoarseCorrection(spaces[space], solver)


def _fields(
    groups: Sequence[Sequence[Field]], parts: Sequence[Maker], form: str = "diagonal"
) -> Preconditioner:
    if len(groups) != len(parts):
        raise InputError(f"there are {len(groups)} groups, but {len(parts)} parts")
    return Fields(groups, parts, form)


_SPACES = one_of("aggregates", "pressures", "gradients", *(f"vectors_{axis}" for axis in AXES))

TYPES = {
    "none": Type(partial(_one_level, "none"), {}, reads_options=True),
    "jacobi": Type(partial(_one_level, "jacobi"), {"options": OPTIONS}, reads_options=True),
    "ilu": Type(_ilu, {"levels": whole_number(0), "options": OPTIONS}, reads_options=True),
    "petsc": Type(_petsc, {"pc": NAME, "options": OPTIONS}, ("pc",), reads_options=True),
    "block_ilu": Type(
        NodalILU,
        {"levels": whole_number(0), "overlap": whole_number(0), "ordering": one_of(*ORDERINGS)},
    ),
    "gauss_seidel": Type(Relaxation, {}),
    "multilevel": Type(
        Multigrid,
        {
            "smoother": PART,
            "coarse": PART,
            "coarse_rows": whole_number(1),
            "separate_components": FLAG,
        },
    ),
    "auxiliary_space": Type(AuxiliarySpace, {"smoother": PART, "nodal": PART}, name="multilevel"),
    "schur": Type(
        BlockPreconditioner,
        {"form": one_of("triangular", "presb"), "primal": PART, "dual": PART, "dual_mass": PART},
    ),
    "cpr": Type(PressureResidual, {"pressure": PART, "smoother": PART}),
    "direct": Type(
        _direct,
        {
            "library": one_of("mumps", "superlu"),
            "symmetric": FLAG,
            "strict_pivoting": FLAG,
            "ordering": one_of(*libraries.ORDERINGS),
            "workspace": whole_number(1),
            "max_entries": whole_number(1),
        },
        reads_options=True,
    ),
    "sum": Type(Sum, {"parts": PARTS}, ("parts",)),
    "product": Type(Product, {"parts": PARTS}, ("parts",)),
    "coarse_correction": Type(
        _coarse_correction, {"solver": PART, "space": _SPACES, "rows": whole_number(1)}, ("solver",)
    ),
    "fields": Type(
        _fields,
        {"groups": GROUPS, "parts": PARTS, "form": one_of("diagonal", "lower", "upper")},
        ("groups", "parts"),
    ),
    "shifted": Type(Shifted, {"shift": NUMBER, "solver": PART}, ("shift", "solver")),
    "decoupled": Type(Decoupled, {"solver": PART}, ("solver",)),
    "reordered": Type(Reordered, {"solver": PART}, ("solver",)),
}

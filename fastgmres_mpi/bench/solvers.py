"""The entrants of a race of whole solvers. A peer is a name and PETSc options."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..errors import InputError

_GMRES = "-ksp_type gmres -ksp_gmres_restart 60"
_HYPRE = (
    f"{_GMRES} -pc_type hypre -pc_hypre_boomeramg_coarsen_type HMIS "
    "-pc_hypre_boomeramg_interp_type ext+i -pc_hypre_boomeramg_P_max 4"
)
PEERS = {
    "ilu": "-ksp_type bcgs -pc_type bjacobi",
    "hypre": _HYPRE,
    "hypre-aggressive": f"{_HYPRE} -pc_hypre_boomeramg_agg_nl 1",
    "gamg": f"{_GMRES} -pc_type gamg",
    "mumps": "-ksp_type gmres -pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 60",
}


@dataclass(frozen=True)
class Solver:
    name: str
    options: dict[str, str | None] = field(default_factory=dict)
    """A peer's, by their names without the dash."""
    pc: str | None = None
    """Ours has this instead."""


def standard(names: Sequence[str]) -> list[Solver]:
    for name in names:
        if name not in PEERS:
            raise InputError(f"--peers: '{name}' is no whole solver; there are {', '.join(PEERS)}")
    return [Solver(name, _options(PEERS[name])) for name in dict.fromkeys(names)]


def given(texts: Sequence[str]) -> list[Solver]:
    """Each text is NAME=OPTIONS, or the options alone."""
    peers: list[Solver] = []
    for number, text in enumerate(texts, 1):
        named = re.fullmatch(r"\s*([^-=\s][^=]*?)\s*=(.*)", text, re.DOTALL)
        name, options = named.groups() if named else (f"peer{number}", text)
        if name.startswith("fastgmres") or any(name == peer.name for peer in peers):
            raise InputError(f"--solver: the name '{name}' is taken")
        try:
            peers.append(Solver(name, _options(options)))
        except ValueError as error:
            raise InputError(f"--solver {text!r}: {error}") from None
    return peers


def _options(text: str) -> dict[str, str | None]:
    options: dict[str, str | None] = {}
    key = None
    for word in shlex.split(text):
        if re.fullmatch(r"-[A-Za-z][^=\s]*", word) and word.lower() not in ("-inf", "-infinity"):
            key = word[1:]
            options[key] = None
        elif key and not re.match("--|-[A-Za-z].*=", word):
            options[key], key = word, None
        else:
            raise ValueError(f"'{word}' is no PETSc option; write them as in '-pc_type gamg'")
    if not options:
        raise ValueError("it has no PETSc options")
    return options

"""Turns a command's MATRIX argument into this rank's rows."""

import difflib
import os
import re
from typing import Any

from .. import io, problems
from ..errors import InputError
from ..problems.stencils import MODELS
from .console import complain


def load(
    spec: str,
    comm: Any,
    *,
    variable: str | None = None,
    petsc_scalar: str | None = None,
    block_size: int = 1,
) -> io.LocalSystem:
    """Build a model problem, or read a file. Collective."""
    if problems.is_model(spec):
        return problems.build(spec, comm, block_size)
    try:
        return io.read_system(
            spec, comm, variable=variable, petsc_scalar=petsc_scalar, block_size=block_size
        )
    except InputError as error:
        name = re.fullmatch(r"(\w+)([:(].*)?", spec)
        if (
            name
            and not os.path.lexists(spec)
            and difflib.get_close_matches(name[1].lower(), MODELS)
        ):
            raise InputError(f"{error}; the model problems are {', '.join(MODELS)}") from None
        raise


def warn_of_random_b(local: io.LocalSystem, comm: Any) -> None:
    if local.passed_over and comm.rank == 0:
        complain(f"b is random. {local.passed_over}", "warning")

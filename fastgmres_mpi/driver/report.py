"""What a result says of the solver, whatever the right-hand side."""

import copy
from functools import partial
from typing import Any

from petsc4py import PETSc

from .. import native
from ..adapters.pc import PythonPC
from ..precond.base import Recipe
from ..precond.builtin import options_read, recipe_of_pc
from ..precond.multilevel.multigrid import Multigrid
from ..precond.schur.schur import BlockPreconditioner
from ..recipes.building import versioned
from .operator import Operator


def description(ksp: PETSc.KSP, operator: Operator, asked: str, chosen: str) -> dict[str, Any]:
    """Collective. Return fields of a `Result`. The last two arguments name preconditioners."""
    ours = PythonPC.preconditioner_of(ksp.getPC())
    parts = [M for _, M in ours.walk()] if ours else []
    levels = [M.levels for M in parts if isinstance(M, Multigrid) and M.levels]
    fields = [M.fields for M in parts if isinstance(M, BlockPreconditioner)]
    rtol, atol, _, max_it = ksp.getTolerances()
    tolerances = {"pc": chosen, "rtol": rtol, "atol": atol, "max_it": max_it}
    return {
        "pc": chosen,
        "settings": tolerances | ksp.getPythonContext().settings | {"kernel": native.describe()},
        "levels": levels[0] if levels else [],
        "fields": fields[0] if fields else [],
        "pc_tree": ours.tree() if ours else {"name": asked, "parts": []},
        "recipe": _recipe(ksp.getPC(), operator, chosen),
    }


def shared(described: dict[str, Any]) -> dict[str, Any]:
    """Return a description for many results. Each gets its own copy of a field when it is read."""
    return {
        name: partial(copy.deepcopy, value) if isinstance(value, dict | list) else value
        for name, value in described.items()
    }


def _recipe(pc: PETSc.PC, operator: Operator, chosen: str) -> Recipe | None:
    ours = PythonPC.preconditioner_of(pc)
    recipe = ours.recipe() if ours else recipe_of_pc(chosen, options_read(None, pc))
    if recipe and operator.order and operator.order.is_partitioned:
        recipe = {"type": "reordered", "solver": recipe}
    return versioned(recipe) if recipe else None

"""The phases that `-log_view` shows."""

from functools import cache

from petsc4py import PETSc


@cache
def events() -> dict[str, PETSc.LogEvent]:
    solve = "Pack", "Inner", "Orthog", "Audit", "Deflate"
    names = *solve, "MLSetUp", "MLCycle", "Reorder", "SchurSetUp", "AuxSetUp"
    return {name: PETSc.Log.Event("FastGMRES" + name) for name in names}

"""The phases that `-log_view` shows."""

from functools import cache

from petsc4py import PETSc


@cache
def events() -> dict[str, PETSc.LogEvent]:
    names = "Pack", "Inner", "Orthog", "Audit", "Deflate", "MLSetUp", "MLCycle", "Reorder"
    return {name: PETSc.Log.Event("FastGMRES" + name) for name in names}

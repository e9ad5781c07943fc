"""A solver for large sparse systems that needs no tuning, for PETSc and SciPy.

The names in `__all__` are the whole public interface. They load on first use, so importing the
package does not start MPI.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import linalg
    from .api import solve
    from .api.solver import Solver
    from .driver.result import Result
    from .errors import InputError
    from .krylov.records import Step
    from .ksp import FastGMRES
    from .pc import CPR, Auto, Multilevel, Schur
    from .petsc.registry import register

__version__ = "0.2.0"
__all__ = [
    "CPR",
    "Auto",
    "FastGMRES",
    "InputError",
    "Multilevel",
    "Result",
    "Schur",
    "Solver",
    "Step",
    "linalg",
    "register",
    "solve",
]

_MODULES = {
    "Auto": ".pc",
    "CPR": ".pc",
    "FastGMRES": ".ksp",
    "InputError": ".errors",
    "Multilevel": ".pc",
    "Result": ".driver.result",
    "Schur": ".pc",
    "Solver": ".api.solver",
    "Step": ".krylov.records",
    "register": ".petsc.registry",
    "solve": ".api",
}


def __getattr__(name: str) -> Any:
    if name == "linalg":
        return importlib.import_module(".linalg", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)

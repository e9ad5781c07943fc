"""Makes the KSP of a driver, from its arguments and from PETSc's options database."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..adapters import options
from ..adapters.pc import PythonPC
from ..auto.runner import Runner
from ..auto.settings import excluded
from ..errors import InputError
from ..notes import Cause, Note
from ..petsc import compat, pcs, registry
from ..precond.base import Recipe
from ..precond.function import UserFunction
from ..recipes import building

DEFAULT_RTOL = 1e-6
# These go with -ksp_type. If that is another solver's, so are they.
_OF_THE_METHOD = "ksp_type", "ksp_python_type", "ksp_pc_side", "ksp_norm_type"
# Options that begin like this shape or watch a solve, but for those that only set limits.
_OF_A_SOLVE = "ksp_", "pc_fastgmres_monitor"
_OF_SCIPY = {"tol": "rtol", "maxiter": "max_it", "M": "pc", "restart": "max_vectors"}
_LIMITS = {
    *("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_divtol"),
    *(options.PREFIX + name for name in ("max_vectors", "recycle", "seed", "pack", "products")),
}


class Arguments(NamedTuple):
    pc: str | Recipe | UserFunction
    rtol: float | None
    """None if the solver is to aim at the error."""
    atol: float
    max_it: int
    settings: dict[str, Any]
    """The -ksp_fastgmres_ options."""
    exclude: Any = None

    @property
    def pc_name(self) -> str:
        if isinstance(self.pc, UserFunction):
            return self.pc.title
        return self.pc if isinstance(self.pc, str) else "auto"

    def checked(self) -> "Arguments":
        """Return them in plain types, or raise InputError."""
        check_tolerances(DEFAULT_RTOL if self.rtol is None else self.rtol, self.atol, self.max_it)
        for name in sorted(self.settings.keys() & _OF_SCIPY):
            raise InputError(f"{name} is SciPy's keyword; here it is called {_OF_SCIPY[name]}")
        if not isinstance(self.pc, str | Mapping | UserFunction):
            kinds = "a name, a recipe, a LinearOperator or a function"
            raise InputError(f"pc must be {kinds}, not {self.pc!r}")
        pc = building.checked(self.pc) if isinstance(self.pc, Mapping) else self.pc
        exclude = sorted(excluded(self.exclude))
        if exclude and pc not in ("auto", "direct"):
            raise InputError("exclude is for the pc auto or direct, as no other chooses a method")
        rtol = None if self.rtol is None else float(self.rtol)
        settings = dict(sorted(options.parse(self.settings).items()))
        return Arguments(pc, rtol, float(self.atol), int(self.max_it), settings, exclude)


class Configuration(NamedTuple):
    pc: str
    """As `--pc` spells it. For a recipe it is auto, which builds that."""
    aims_at_error: bool
    """Whether no tolerance was given, by an argument or by an option."""
    scales_diagonal: bool
    overrides: list[Note]
    needs_ksp: bool
    """Whether an option or a keyword asks for what only a solve by the KSP does."""
    has_rtol_option: bool


def configure(ksp: PETSc.KSP, given: Arguments, owns_options: bool) -> Configuration:
    """The command `owns_options`. In a program, they may be meant for another KSP."""
    given, database = given.checked(), PETSc.Options()
    names = list(database.getAll())
    ours = (name for name in names if name.startswith(options.PREFIX))
    options.check_names(name.removeprefix(options.PREFIX) for name in ours)
    asked = given.pc_name
    pc = database.getString("pc_type", asked)
    with _hidden(() if owns_options or _type_is_ours() else _OF_THE_METHOD):
        _check_method()
        _set_from_options(ksp, given, _kind(pc, asked))
    rtol, atol, _, max_it = ksp.getTolerances()
    check_tolerances(rtol, atol, max_it)
    has_option = database.hasName("ksp_rtol")
    has_tolerance = given.rtol is not None or atol > 0 or has_option
    overrides = [] if owns_options else [*_overrides(ksp, given, pc)]
    asked_of_ksp = [*names, *(options.PREFIX + name for name in given.settings)]
    needs_ksp = any(name.startswith(_OF_A_SOLVE) and name not in _LIMITS for name in asked_of_ksp)
    scales_diagonal = database.hasName("ksp_diagonal_scale")
    return Configuration(pc, not has_tolerance, scales_diagonal, overrides, needs_ksp, has_option)


def _type_is_ours() -> bool:
    database = PETSc.Options()
    kind = database.getString("ksp_type", "python").lower()
    python_type = database.getString("ksp_python_type", registry.PYTHON_TYPE)
    return kind == "python" and python_type.startswith(f"{__package__.partition('.')[0]}.")


@contextmanager
def _hidden(names: Iterable[str]) -> Iterator[None]:
    """Inside the block, the database lacks these options."""
    database = PETSc.Options()
    saved = {name: database.getString(name) for name in names if database.hasName(name)}
    for name in saved:
        del database[name]
    try:
        yield
    finally:
        for name, value in saved.items():
            database[name] = value


def _check_method() -> None:
    for name, value in {"ksp_type": "python", "ksp_pc_side": "right"}.items():
        if PETSc.Options().getString(name, value).lower() != value:
            raise InputError(f"-{name} can only be {value} here, so that rtol is on b - A x")


def _kind(pc: str, argument: str) -> str:
    """PETSc's own LU doesn't pivot. It serves a user who has options for it."""
    has_options = any(n.startswith(("pc_type", "pc_factor")) for n in PETSc.Options().getAll())
    return "direct" if argument == "lu" and not has_options else pc


def _set_from_options(ksp: PETSc.KSP, given: Arguments, kind: str) -> None:
    ksp.setType(PETSc.KSP.Type.PYTHON)
    ksp.setPythonType(registry.PYTHON_TYPE)
    context = ksp.getPythonContext()
    context.set_options(**given.settings)
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    rtol = DEFAULT_RTOL if given.rtol is None else given.rtol
    ksp.setTolerances(rtol=rtol, atol=given.atol, max_it=given.max_it)
    _select(ksp.getPC(), kind, given)
    with compat.refusing("a PETSc option"):
        ksp.setFromOptions()
    if ksp.getPythonContext() is not context:  # -ksp_python_type has made another
        ksp.setPythonContext(context)
        context.setFromOptions(ksp)
    _select(ksp.getPC(), kind, given)
    _tell_auto(ksp.getPC(), given)
    if ksp.getNormType() == PETSc.KSP.NormType.NONE:
        raise InputError("-ksp_norm_type can't be none here, as rtol is on b - A x")
    compat.undo_scaling_after_solves(ksp)
    ksp.setErrorIfNotConverged(False)  # the result says so


def _select(pc: PETSc.PC, kind: str, given: Arguments) -> None:
    if isinstance(given.pc, UserFunction) and kind == given.pc_name:
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(PythonPC(given.pc))
    else:
        pcs.select(pc, kind)


def _tell_auto(pc: PETSc.PC, given: Arguments) -> None:
    """The options override the arguments."""
    runner = PythonPC.preconditioner_of(pc)
    if isinstance(runner, Runner):
        recipe = given.pc if isinstance(given.pc, dict) else None
        runner.configure(runner.settings._replace(recipe=recipe, exclude=frozenset(given.exclude)))
        pc.getPythonContext().setFromOptions(pc)


def _overrides(ksp: PETSc.KSP, given: Arguments, pc: str) -> Iterator[Note]:
    rtol, atol, _, max_it = ksp.getTolerances()
    in_force = {"ksp_rtol": rtol, "ksp_atol": atol, "ksp_max_it": max_it, "pc_type": pc}
    names = {"ksp_rtol": "rtol", "ksp_atol": "atol", "ksp_max_it": "max_it", "pc_type": "pc"}
    arguments = given._asdict() | given.settings
    database = PETSc.Options()
    if isinstance(given.pc, dict):
        names["pc_fastgmres_recipe"] = "pc"
        in_force["pc_fastgmres_recipe"] = None
    if given.exclude:
        names["pc_fastgmres_exclude"] = "exclude"
        in_force["pc_fastgmres_exclude"] = None
    for name in given.settings:
        option = options.PREFIX + name
        names[option] = name
        if database.hasName(option):
            in_force[option] = options.parse({name: database.getString(option, "")})[name]
    for option, value in in_force.items():
        name = names[option]
        if database.hasName(option) and value != arguments[name]:
            text = database.getString(option, "")
            yield Note(Cause.OVERRIDDEN, (option, text, name, arguments[name]))


def check_tolerances(rtol: Any, atol: Any, max_it: Any) -> None:
    if not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < 1):
        raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < math.inf):
        raise InputError(f"atol must be finite and at least 0, not {atol!r}")
    if not (isinstance(max_it, numbers.Integral) and 0 <= int(max_it) < 2**31):
        raise InputError(f"max_it must be a whole number from 0 to {2**31 - 1}, not {max_it!r}")

"""The `-pc_fastgmres_` options of the `Auto` PC, and the line of its monitor."""

from petsc4py import PETSc

from ..auto.runner import Runner
from ..auto.settings import Settings, excluded
from ..errors import InputError
from ..recipes import files
from .options import Option

PREFIX = "pc_fastgmres_"
OPTIONS = {
    "recipe": "A JSON file of a preconditioner, which is built with no trials",
    "exclude": "Methods that may not be chosen, with commas between them",
    "monitor": "Print the choice, the products and any change, for each solve",
}


def read(pc: PETSc.PC, settings: Settings) -> tuple[Settings, bool]:
    """Collective. Return the settings with the options in force, and whether to monitor."""
    start, database = (pc.getOptionsPrefix() or "") + PREFIX, PETSc.Options()
    if database.hasName("help"):
        lines = (f"  -{start}{name}: {text}" for name, text in OPTIONS.items())
        PETSc.Sys.Print("\n".join(["fastgmres_mpi.Auto options:", *lines]), comm=pc.getComm())
    for name in database.getAll():
        if name.lower().startswith(start.lower()) and name[len(start) :].lower() not in OPTIONS:
            raise InputError(f"there is no option -{name}; there are {', '.join(OPTIONS)}")
    given = {
        name: database.getString(start + name, "") for name in OPTIONS if start + name in database
    }
    for name in ("recipe", "exclude"):
        if given.get(name) == "":
            raise InputError(f"-{start}{name} needs a value")
    if "recipe" in given:
        recipe = files.read(given["recipe"], pc.getComm().tompi4py())
        settings = settings._replace(recipe=recipe)
    if "exclude" in given:
        settings = settings._replace(exclude=excluded(given["exclude"], f"-{start}exclude"))
    monitors = Option(bool, False, "").parse(given.get("monitor", False), f"-{start}monitor")
    return settings, monitors


def monitor_line(ksp: PETSc.KSP, number: int, runner: Runner) -> str:
    """Another KSP than ours does not count its products."""
    context = ksp.getPythonContext() if ksp.getType() == PETSc.KSP.Type.PYTHON else None
    products = getattr(context, "matvecs", None)
    work = f"{ksp.getIterationNumber()} iterations" if products is None else f"{products} products"
    label = f"{ksp.getOptionsPrefix() or ''}auto solve {number}"
    outcome = f"{label}: {runner.choice or 'no preconditioner'}, {work}"
    return "  " * ksp.getTabLevel() + "; ".join([outcome, *map(str, runner.take_news())])

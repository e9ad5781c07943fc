"""The direction of imports, as docs/architecture.md draws it. Imports inside functions count."""

import ast
import graphlib
import re
import sys

import pytest
from commands import ROOT, run

import fastgmres_mpi

PACKAGE = "fastgmres_mpi"
# Top to bottom. Packages in one layer don't know each other.
LAYERS = [
    ["__main__", "__init__"],
    ["cli", "linalg"],
    ["bench", "api", "ksp", "pc"],
    ["problems"],
    ["io"],
    ["driver"],
    ["adapters"],
    ["auto", "convergence"],
    ["recipes"],
    ["precond"],
    ["partition"],
    ["facts"],
    ["fields"],
    ["petsc"],
    ["krylov"],
    ["sparse"],
    ["native", "costs"],
    ["errors", "notes"],
    ["machine"],
]
LAYER = {package: number for number, packages in enumerate(LAYERS) for package in packages}
FORWARDS = {"assembly", "kernels", "kernels.qr", "krylov.reductions"}
RELEASED_IMPORTS = """
from fastgmres_mpi import FastGMRES, InputError, Step, assembly, problems, solve
from fastgmres_mpi.assembly import matrix_from_rows, vector_from_rows
from fastgmres_mpi.cli.system import load
from fastgmres_mpi.io import read_system
from fastgmres_mpi.kernels.qr import GrowingQR
from fastgmres_mpi.krylov.reductions import Reducer
problems.build, problems.random_vector, Reducer.sum, GrowingQR.extend
"""


def imported_names(path):
    """In full, as in fastgmres_mpi.io.source.Source."""
    folder = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) + 1 - node.level] if node.level else ()
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


PATHS = {
    ".".join(path.relative_to(ROOT / PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / PACKAGE).rglob("*.py")
}


def modules_imported(path):
    for name in imported_names(path):
        if name.startswith(PACKAGE) and not name.endswith("__version__"):
            name = name.removeprefix(PACKAGE + ".")
            yield name if name in PATHS else name.rpartition(".")[0] or "__init__"


GRAPH = {name: set(modules_imported(path)) - {name} for name, path in PATHS.items()}


def package(module):
    return module.partition(".")[0]


def test_imports_point_down():
    assert "native.qr" in GRAPH["kernels.qr"] and "cli.solve.job" in GRAPH["cli.solve"]
    wrong = [
        (module, target)
        for module in GRAPH.keys() - FORWARDS
        for target in GRAPH[module]
        if target in FORWARDS
        or (package(target) != package(module) and LAYER[package(target)] <= LAYER[package(module)])
    ]
    assert not wrong


def test_there_is_no_cycle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(PATHS)


def test_the_method_and_its_kernels_know_no_petsc():
    for module, path in PATHS.items():
        if module not in FORWARDS and LAYER[package(module)] > LAYER["petsc"]:
            assert not any(name.startswith("petsc4py") for name in imported_names(path)), module


@pytest.mark.parametrize("path", sorted((ROOT / "apps").glob("*.py")), ids=lambda path: path.name)
def test_the_programs_to_copy_use_public_names_only(path):
    text = "\n".join([path.read_text(), *imported_names(path)])
    used = set(re.findall(rf"\b{PACKAGE}\.(\w+)", text))
    assert used and used <= set(fastgmres_mpi.__all__)


def test_what_released_programs_imported_still_imports():
    done = run([sys.executable, "-c", RELEASED_IMPORTS])
    assert done.returncode == 0, done.stderr

"""The programs in apps/, and what PETSc prints only when a process starts or ends."""

import re
import shutil
import sys
from pathlib import Path

import petsc4py
import pytest
from commands import ROOT, command, run

from fastgmres_mpi.costs import COSTS

APPS = ROOT / "apps"
DROP_IN = "-ksp_type", "python", "-ksp_python_type", "fastgmres_mpi.FastGMRES"


def output(done):
    """Of a program that solved its system, by its own recomputed residual."""
    assert done.returncode == 0 and "Warning" not in done.stderr, done
    assert float(re.search(r"(?:steps|products), residual (\S+)", done.stdout)[1]) < 1e-7
    return done.stdout


def app(name, *words, ranks=2):
    return output(run(command(*words, ranks=ranks, program=[APPS / name])))


def test_dmda_with_help_monitor_and_log():
    shown = "-help", "-log_view", "-ksp_fastgmres_monitor", "-options_left"
    text = app("dmda.py", *shown, "-ksp_fastgmres_batch", 4)
    assert text.count("-ksp_fastgmres_kmax <500>") == 1
    assert text.count("  1 fastGMRES ") == 1 and "no unused options" in text
    for phase in ("Inner", "Orthog", "Audit"):
        assert re.search(rf"^FastGMRES{phase} +[1-9]", text, re.MULTILINE)


def test_newton():
    assert "fastgmres_mpi.ksp.FastGMRES" in app("newton.py", "-snes_view", ranks=3)


def test_stokes():
    text = app("stokes.py", "-ksp_view", "-pc_fastgmres_exclude", "ilu,jacobi,none,direct")
    assert "schur: chosen" in text and "dual (4096 rows)" in text and "multilevel on F" in text


def test_matrix_free():
    assert "last solve: " in app("matrix_free.py", "-ksp_view")


def test_an_exception_on_one_rank_ends_all_under_mpi4py():
    """The manual's way round."""
    script = """
from petsc4py import PETSc
from fastgmres_mpi import FastGMRES
A = PETSc.Mat().createAIJ((4, 4), nnz=1)
x, b = A.createVecs()
b.set(1)
A.setDiagonal(b)
A.assemble()
ksp = PETSc.KSP().createPython(FastGMRES())
ksp.setOperators(A)
ksp.setMonitor(lambda ksp, i, norm: 1 / ksp.getComm().rank)
ksp.solve(b, x)
"""
    done = run(command("-c", script, ranks=2, program=["-m", "mpi4py"]), timeout=60)
    assert done.returncode and "ZeroDivisionError" in done.stderr


def in_c(source, folder):
    """Return the command that runs it with our KSP, and its environment."""
    config = petsc4py.get_config()
    prefix = Path(config["PETSC_DIR"], config["PETSC_ARCH"])
    if not ((prefix / "include/petscksp.h").exists() and shutil.which("mpicc")):
        pytest.skip("needs mpicc and PETSc's headers")
    program, lib = folder / "program", prefix / "lib"
    flags = f"-I{prefix}/include", f"-L{lib}", f"-Wl,-rpath,{lib}", "-lpetsc"
    built = run(["mpicc", "-Wall", "-Werror", source, "-o", program, *flags])
    assert built.returncode == 0, built.stderr
    words = "mpiexec", "-n", 2, program, "-python", sys.executable, *DROP_IN
    return words, {"PETSC_DIR": config["PETSC_DIR"]}


def test_a_c_program_with_a_staggered_grid_sees_no_error(tmp_path):
    words, env = in_c(ROOT / "tests/staggered.c", tmp_path)
    for kind in ("Auto", "Schur"):
        ours = "-pc_type", "python", "-pc_python_type", f"fastgmres_mpi.{kind}"
        done = run([*words, *ours, "-on_error_abort"], env=env)
        assert "PETSC ERROR" not in output(done) + done.stderr


def test_c_program(tmp_path):
    words, env = in_c(APPS / "from_c.c", tmp_path)
    shown = "-ksp_view", "-ksp_pc_side", "right", "-ksp_monitor_solution"
    text = output(run([*words, *shown], env=env))
    assert "last solve: " in text and "KSP Solution norm" in text
    refused = run([*words, "-ksp_fastgmres_kmax", 0], env=env)
    assert refused.returncode and "-ksp_fastgmres_kmax must be" in refused.stderr


def test_the_cost_script_measures_the_table():
    words = command("recirculating:30", "convdiff3d:10", program=[APPS / "benchmark/fit_costs.py"])
    done = run(words)
    assert done.returncode == 0, done.stderr
    table = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines()[1:]}
    assert list(table) == list(COSTS._fields)
    for name in ("product", "pack_factors", "multigrid_set_up", "superlu"):
        assert len(table[name]) == 6 and max(map(float, table[name][:3])) > 0

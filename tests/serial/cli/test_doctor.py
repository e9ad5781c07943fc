"""`fastgmres doctor`, on a sound installation and on broken ones."""

import os

import pytest
from commands import fastgmres, refusal

from fastgmres_mpi.cli.doctor import mpi_libraries


def facts(done):
    assert "Traceback" not in done.stderr, done.stderr
    assert done.stdout.count("problem:") == done.stdout.count("remedy:")
    assert done.returncode == ("problem:" in done.stdout)
    lines = done.stdout.split("\n\n")[0].splitlines()
    found = {line[:15].strip(): line[15:] for line in lines}
    assert len(found) == len(lines)
    return found


def test_a_sound_installation():
    found = facts(done := fastgmres("doctor", ranks=2))
    assert "No problems found" in done.stdout or len(os.sched_getaffinity(0)) < 2
    assert found["same MPI"].startswith("yes")
    assert found["ranks a node"].startswith("2 ")
    assert found["BLAS threads"].startswith("1 ")
    assert "-bit indices" in found["types"]
    assert {"PETSc", "MPI", "kernel", "memory budget", "allreduce"} <= found.keys()


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="BLAS would keep to one thread")
def test_threads_and_slow_kernels_are_problems():
    env = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2", "FASTGMRES_KERNEL": "numpy"}
    found = facts(done := fastgmres("doctor", env=env))
    assert found["BLAS threads"].startswith("2 ") and found["kernel"].startswith("NumPy")
    assert "problem: BLAS runs" in done.stdout and "problem: the C kernel" in done.stdout


@pytest.mark.parametrize(("package", "label"), [("petsc4py", "PETSc"), ("mpi4py", "MPI")])
def test_a_package_that_will_not_import(package, label, tmp_path):
    (tmp_path / f"{package}.py").write_text("raise ImportError('libgone.so is missing')")
    env = {"PYTHONPATH": str(tmp_path)}
    done = fastgmres("doctor", env=env)
    found = facts(done)
    assert found[label] == "unavailable" and "memory budget" in found
    assert f"problem: {package} won't import" in done.stdout and "libgone.so" in done.stdout
    assert package in refusal(fastgmres("solve", "oseen:5", env=env))


def test_two_mpis_are_told_from_one_with_its_bindings():
    def maps(*names):
        return "".join(f"7f00-7f10 r-xp 00000000 fe:00 12  /opt/lib/{name}\n" for name in names)

    one = ["libmpi.so.40.30", "libmpi.so.40.30", "libmpi_mpifh.so.40", "libmpichfort.so.12"]
    assert mpi_libraries(maps(*one)) == ["/opt/lib/libmpi.so.40.30"]
    assert len(mpi_libraries(maps(*one, "libmpich.so.12"))) == 2

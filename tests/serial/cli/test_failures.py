"""What a user sees when a solve fails or is cut short, and settings that must not make it fail."""

import signal
import time

import pytest
from commands import command, fastgmres, finish, read_report, run, started

PROGRAM = """if True:
    import resource, sys, petsc4py
    import numpy as np, scipy.sparse as sp
    petsc4py.init(sys.argv)
    from petsc4py import PETSc
    import fastgmres_mpi
    from fastgmres_mpi import Auto, FastGMRES
    options = PETSc.Options()
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (100, 100)).tolil()
    line[0, 0] = line[-1, -1] = options.getInt("corner", 2)
    A = sp.kronsum(line, line, "csr")
    pattern = (index.astype(PETSc.IntType) for index in (A.indptr, A.indices))
    mat = PETSc.Mat().createAIJ(A.shape, csr=(*pattern, A.data))
    x, b = mat.createVecs()
    b.setArray(1 + np.sin(np.arange(10000)))
    if room := options.getInt("room", 0):
        mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, [mapped + room * 2**20] * 2)
        try:
            sys.exit(print(fastgmres_mpi.solve(mat, b, pc="multilevel").reason))
        except fastgmres_mpi.InputError as error:
            sys.exit(print(error))
    ksp = PETSc.KSP().createPython(FastGMRES())
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Auto())
    ksp.setOperators(mat)
    ksp.setFromOptions()
    ksp.solve(b, x)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def output(*options):
    done = run(command(*options, program=("-c", PROGRAM)), timeout=30)
    assert done.returncode == 0, done
    return done.stdout


def test_the_converged_reason_comes_with_the_diagnosis():
    lines = output("-corner", 1, "-ksp_converged_reason").splitlines()
    assert "boundary condition may be missing" in lines[0] and "DIVERGED_BREAKDOWN" in lines[1]
    assert not output("-corner", 1)


def test_floating_point_traps_do_not_end_a_sound_solve():
    """The diagonal has zeros, by which the survey of the matrix divides."""
    assert "CONVERGED_RTOL" in output("-corner", -2, "-fp_trap", "-ksp_converged_reason")


@pytest.mark.parametrize(("room", "text"), [(80, "out of memory: ulimit"), (250, "CONVERGED_RTOL")])
def test_a_limit_on_the_address_space_does_not_hang_blas(room, text):
    assert text in output("-room", room)


def test_the_errors_go_into_the_summary_and_the_report():
    done = fastgmres("solve", "stokes:8", "--pc", "schur", "--estimate-error", "--json", "r.json")
    report = read_report("r.json")
    assert f"backward {report['backward_error']:.1e}, forward about" in done.stdout
    assert 0 < report["error_estimate"] < 1e-3 and report["diagnosis"] is None
    assert all(0 < field["error_estimate"] < 1e-3 for field in report["fields"])


def test_a_time_limit_too_short_to_factor_asks_for_a_longer_one():
    limits = "--time-limit", 0.05, "--checkpoint", "state"
    done = fastgmres("solve", "convdiff3d:30", "--pc", "direct", *limits)
    assert done.returncode == 3 and "longer --time-limit" in done.stdout.split("hint")[1]


def with_a_set_up(code):
    """The command, which runs this code when it is about to factor."""
    program = f"""if True:
    import ctypes, signal, sys
    from fastgmres_mpi.cli import main
    from fastgmres_mpi.cli.solve.supervisor import Supervisor
    seconds_left = Supervisor.seconds_left
    Supervisor.seconds_left = lambda self: ({code}, seconds_left(self))[-1]
    sys.exit(main.main(sys.argv[1:]))
    """
    return command("solve", "convdiff3d:30", "--pc", "direct", "--quiet", program=("-c", program))


def test_no_time_limit_is_blamed_after_a_signal():
    done = run(with_a_set_up("signal.raise_signal(signal.SIGUSR1)"))
    assert done.returncode == 3 and "SIGUSR1" in done.stdout and "limit" not in done.stdout


def test_a_second_sigint_ends_a_call_that_python_cannot_interrupt():
    """A second lock of a mutex blocks in C, as a factorisation does."""
    lock = "ctypes.CDLL(None).pthread_mutex_lock"
    blocks = f"{lock}(m := ctypes.create_string_buffer(64)), print(flush=True), {lock}(m)"
    with started(with_a_set_up(blocks)) as process:
        while process.stdout.readline().strip():
            pass
        for _ in range(2):
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
        assert finish(process, 20).returncode == -signal.SIGINT

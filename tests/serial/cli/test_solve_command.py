"""`fastgmres solve` from files to files."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from commands import (
    ROOT,
    SLOWLY,
    command,
    fastgmres,
    model_matrix,
    model_residual,
    read_report,
    refusal,
    run,
    slow,
)

pytestmark = pytest.mark.long

OUTPUTS = ["--out", "x.npy", "--json", "r.json"]


@pytest.fixture(autouse=True)
def A(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = model_matrix("recirculating:20")
    scipy.io.mmwrite("A.mtx", A)
    return A


def residuals(A, b):
    x = np.load("x.npy").reshape(b.shape)
    return np.linalg.norm(b - A @ x, axis=0) / np.linalg.norm(b, axis=0)


def test_the_report_and_the_log_show_the_levels():
    done = fastgmres(
        "solve", "recirculating:60", "--pc", "multilevel", *OUTPUTS, "-log_view", ranks=2
    )
    assert done.returncode == 0 and "levels  3600, " in done.stdout
    assert "FastGMRESMLSetUp" in done.stdout and "FastGMRESMLCycle" in done.stdout
    levels = read_report("r.json")["levels"]
    assert levels[0] == {"rows": 3600, "nonzeros": 17760, "ranks": 2, "cycles": 1}
    assert levels[-1]["ranks"] == 1


def test_a_singular_system_ends_with_a_line_that_says_so(A):
    scipy.io.mmwrite("A.mtx", sp.diags(1.0 * (np.arange(400) != 7)) @ A)
    done = fastgmres("solve", "A.mtx", *OUTPUTS, ranks=2)
    assert done.returncode == 1 and "A is singular to working precision" in done.stdout
    assert read_report("r.json")["relative_residual"] < 0.2


def test_a_solve_with_no_options_and_its_report(A):
    done = fastgmres("solve", "A.mtx", *OUTPUTS, "--ritz", ranks=3)
    assert (done.returncode, done.stderr) == (0, "")
    assert "random" in done.stdout and done.stdout.count("converged") == 1
    report = read_report("r.json")
    true = model_residual("recirculating:20", "x.npy")
    assert report["relative_residual"] == pytest.approx(true, rel=1e-4) and true <= 1e-6
    expected = {"version": 1, "converged": True, "n": 400, "nnz": A.nnz, "ranks": 3}
    assert expected.items() <= report.items() and report["resumed"] is False
    assert len(report["history"]) - 1 == len(report["steps"]) == report["outer_iterations"]
    assert min(report[key] for key in ("matvecs", "reductions", "seconds")) > 0
    assert report["settings"]["rtol"] == 1e-6 and report["pc"] in done.stdout
    ritz = np.array(report["ritz_values"]) @ [1, 1j]
    assert len(ritz) and abs(ritz).max() <= np.linalg.norm(A.toarray(), 2)


def test_each_column_is_a_solve_from_its_own_guess(A):
    x = np.random.default_rng(0).standard_normal((400, 3))
    np.save("b.npy", A @ x)
    np.savetxt("x0.txt", x * [0, 1, 0])
    inputs = ["--rhs", "b.npy", "--x0", "x0.txt", "--rtol", 1e-10]
    done = fastgmres("solve", "A.mtx", *inputs, *OUTPUTS, "--quiet", ranks=2)
    assert done.returncode == 0 and "b[0]" not in done.stdout, done
    assert residuals(A, A @ x).max() <= 1e-10
    report = read_report("r.json")
    assert [solve["outer_iterations"] > 0 for solve in report["solves"]] == [True, False, True]
    assert report["matvecs"] == sum(solve["matvecs"] for solve in report["solves"])


def test_the_named_variable_and_the_files_own_b(A):
    b = np.arange(400.0)
    scipy.io.savemat("two.mat", {"K": A, "M": sp.identity(400), "b": b[:, None]})
    done = fastgmres("solve", "two.mat", "--variable", "K", *OUTPUTS)
    assert done.returncode == 0 and "from the matrix file" in done.stdout, done
    assert residuals(A, b) <= 1e-6


def test_petsc_options_reach_the_solver_and_an_unconverged_x_is_written():
    options = [*SLOWLY, "-ksp_max_it", 2, "-ksp_monitor", "-ksp_cg_single_reduction"]
    done = fastgmres("solve", "helmholtz:60", *options, *OUTPUTS, ranks=2)
    assert done.returncode == 1 and done.stdout.count("KSP Residual norm") == 3, done
    assert "-ksp_max_it" in done.stdout.split("hint")[1]
    assert "never read -ksp_cg_single_reduction;" in done.stderr
    true = model_residual("helmholtz:60", "x.npy")
    assert read_report("r.json")["relative_residual"] == pytest.approx(true) and true < 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing.mtx", "missing.mtx"),
        ("recirculting:20", "recirculating"),
        ("oseen:5 --rhs two.txt", "two.txt"),
        ("A.mtx --x0 two.txt", "2 columns"),
        ("A.mtx --pc nonesuch", "nonesuch"),
        ("A.mtx -ksp_fastgmres_kmax 0", "kmax"),
        ("A.mtx -ksp_fastgmres_kmx 9", "kmx"),
        ("A.mtx -ksp_rtol tight", "tight"),
        ("A.mtx -ksp_max_it -5", "-5"),
        ("A.mtx -mat_view :nowhere/A", "-mat_view"),
        ("A.mtx -options_file absent", "absent"),
        ("A.mtx --json nowhere/r.json", "nowhere"),
        ("A.mtx --out ./A.mtx", "overwrite MATRIX"),
        ("A.mtx --checkpoint two.txt", "not a fastgmres checkpoint"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(words, cause):
    np.savetxt("two.txt", np.ones((400, 2)))
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    assert cause in refusal(fastgmres("solve", *OUTPUTS, *words.split(), ranks=2))
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


@pytest.mark.parametrize("parts", ["A", "b", "Ab"])
def test_complex_input_is_solved_and_resumed_on_any_petsc(parts, A):
    A = A + 0.3j * A.T if "A" in parts else A
    b = np.arange(800).reshape(400, 2) + (100j if "b" in parts else 0)
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", b)
    np.save("x0.npy", np.full(400, 1 - 1j))
    words = "solve", "A.mtx", "--rhs", "b.npy", "--x0", "x0.npy", "--out", "z.npy"
    for ranks in (2, 1):
        done = fastgmres(*words, "--checkpoint", "kept", ranks=ranks)
        assert done.returncode == 0 and ("resumed" in done.stdout) == (ranks == 1), done
        assert np.linalg.norm(b - A @ np.load("z.npy")) <= 1e-6 * np.linalg.norm(b)
    ask = "from petsc4py import PETSc; print(PETSc.ScalarType)"
    is_real = "complex" not in run(command(program=("-c", ask))).stdout
    assert ("a complex PETSc is faster" in done.stdout) == (is_real and "A" in parts)


FAULTY = """if True:
    import sys
    from fastgmres_mpi.cli import main
    from fastgmres_mpi.cli.solve import supervisor
    def progress(self, *arguments):
        if str(self._comm.rank) in sys.argv[1]:
            raise RuntimeError("planted" + " fault")
    supervisor.Supervisor.progress = progress
    sys.exit(main.main(sys.argv[2:]))
"""


@pytest.mark.parametrize("failing", ["1", "12", "012"])
def test_an_exception_on_some_ranks_is_printed_once_and_ends_all(failing):
    words = command(failing, "solve", "A.mtx", *SLOWLY, *OUTPUTS, ranks=3, program=("-c", FAULTY))
    done = run(words, timeout=40)
    assert done.returncode == 4 and done.stderr.count("planted fault") == 1, done
    assert os.listdir() == ["A.mtx"]


def test_a_closed_pipe_does_not_lose_the_solve():
    reader, writer = os.pipe()
    os.close(reader)
    done = fastgmres("solve", "A.mtx", *OUTPUTS, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")
    assert model_residual("recirculating:20", "x.npy") <= 1e-6


@slow
def test_sixteen_oversubscribed_ranks():
    done = fastgmres("solve", "oseen:30", *OUTPUTS, ranks=16, timeout=220)
    assert done.returncode == 0 and read_report("r.json")["ranks"] == 16, done
    assert model_residual("oseen:30", "x.npy") <= 1e-6


def test_across_network_namespaces():
    done = run([ROOT / ".ci/namespaces", 2, *command("solve", "oseen:30", *OUTPUTS)])
    if "doesn't allow new namespaces" in done.stderr or "install iproute2" in done.stderr:
        pytest.skip(done.stderr.splitlines()[-1])
    assert done.returncode == 0 and model_residual("oseen:30", "x.npy") <= 1e-6, done
    report = read_report("r.json")
    sent = [int(word) for word in done.stderr.split("each rank:")[1].split()]
    halo_bytes = 4 * 3 * 30
    assert len(sent) == report["ranks"] == 2 and min(sent) > report["matvecs"] * halo_bytes

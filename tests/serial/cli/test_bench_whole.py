"""`fastgmres bench --whole`."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from commands import (
    command,
    descendants,
    fastgmres,
    finish,
    model_matrix,
    read_report,
    refusal,
    started,
    wait_until,
)

from fastgmres_mpi.bench import solvers
from fastgmres_mpi.cli.main import parse
from fastgmres_mpi.errors import InputError

pytestmark = pytest.mark.long

GOOD = "good=-ksp_type bcgs -pc_type jacobi"
TROUBLE = """
import os, pathlib, signal, time
from mpi4py import MPI

last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1

class Identity:
    def apply(self, pc, x, y):
        x.copy(y)

class Hang(Identity):
    def setUp(self, pc):
        pathlib.Path(os.environ["NOTES"], f"{os.getpid()}.pid").touch()
        time.sleep(600)

class Crash(Identity):
    def setUp(self, pc):
        if last:
            os.kill(os.getpid(), signal.SIGKILL)

class Raise(Identity):
    def setUp(self, pc):
        if last:
            raise ValueError("no luck")

class Cpus(Identity):
    def setUp(self, pc):
        cpus = str(sorted(os.sched_getaffinity(0)))
        pathlib.Path(os.environ["NOTES"], f"{MPI.COMM_WORLD.rank}.cpus").write_text(cpus)
"""


@pytest.fixture
def trouble(tmp_path):
    """The environment in which the preconditioners above are found."""
    (tmp_path / "trouble.py").write_text(TROUBLE)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    return {"PYTHONPATH": path, "NOTES": str(tmp_path)}


def python_peer(name):
    return f"{name}=-pc_type python -pc_python_type trouble.{name}"


def race(folder, *words, peers=(), **options):
    flags = [word for peer in peers for word in ("--solver", peer)]
    done = fastgmres("bench", "--repeat", 1, "--json", folder / "r.json", *flags, *words, **options)
    assert done.returncode == 0, done.stderr
    cases = read_report(folder / "r.json")["cases"]
    return done, cases, {run["method"]: run for run in cases[0]["runs"]}


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_the_standard_peers_converge_or_are_absent(tmp_path):
    line = scipy.sparse.diags([-1.1, 2.0, -0.9], [-1, 0, 1], shape=(20, 20))
    scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.kronsum(line, line, "csr"))
    flags = "--whole", "--pc", "auto,none", "--repeat", 2
    done, cases, runs = race(tmp_path, tmp_path / "A.npz", *flags, ranks=2)
    assert list(runs) == ["fastgmres", *solvers.PEERS] and "never read" not in done.stderr
    assert all(runs[name]["converged"] for name in ("fastgmres", "ilu", "gamg"))
    for run in runs.values():
        assert run["absent"] or run["relative_residual"] <= 1e-6
        assert run["absent"] or 0 < run["setup_seconds"] <= run["curve"]["seconds"][-1]
    assert [case["pc"] for case in cases] == ["auto", "none"]
    assert cases[0]["runs"][1:] == cases[1]["runs"][1:]
    for case in cases:
        best = min(run["seconds"] for run in case["runs"][1:] if run["converged"])
        assert case["ratio"] == pytest.approx(case["runs"][0]["seconds"] / best)
        assert f"fastgmres:{case['pc']}: geometric mean {case['ratio']:.2f}" in done.stdout


def test_a_users_peers_are_judged_by_their_residuals(tmp_path):
    peers = [
        "-ksp_type preonly -pc_type jacobi",
        "loose=-ksp_rtol 0.1 -pc_type jacobi",
        "spoils A=-ksp_type preonly -pc_type lu -pc_factor_in_place",
        "left=-ksp_pc_side left -pc_type sor",
        "only left=-ksp_type richardson -pc_type lu",
        "lacking=-pc_type lu -pc_factor_mat_solver_type nothing",
        "typo=-pc_type ilu -pc_factor_level 1",
    ]
    done, _, runs = race(tmp_path, "convdiff3d:8", "-ksp_cg_single_reduction", peers=peers)
    for name in ("peer1", "loose"):
        assert not runs[name]["converged"] and runs[name]["relative_residual"] > 1e-6
        assert f"{name} failed: true residual" in done.stdout
    assert all(runs[name]["converged"] for name in ("spoils A", "left", "only left", "typo"))
    assert runs["lacking"]["absent"] and "lacking absent: " in done.stdout
    assert "typo never read -pc_factor_level;" in done.stderr
    assert "fastgmres never read -ksp_cg_single_reduction;" in done.stderr
    assert done.stderr.count("never read") == 2


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_race_goes_on_after_a_hang_and_a_crash(tmp_path, trouble, ranks):
    peers = [*map(python_peer, ("Hang", "Crash")), GOOD]
    done, _, runs = race(
        tmp_path, "convdiff3d:5", "--time-limit", 3, peers=peers, ranks=ranks, env=trouble
    )
    assert "Hang failed: over the time limit of 3 s" in done.stdout
    assert "Crash failed: crashed" in done.stdout
    assert [run["converged"] for run in runs.values()] == [True, False, False, True]
    hung = [path.stem for path in tmp_path.glob("*.pid")]
    assert len(hung) == (ranks or 1) and not any(map(is_alive, hung))


def test_an_error_on_one_rank_is_the_cause_and_the_system_is_left_out(tmp_path, trouble):
    done, cases, runs = race(
        tmp_path, "convdiff3d:5", peers=[python_peer("Raise")], ranks=2, env=trouble
    )
    assert "no luck" in runs["Raise"]["cause"] and cases[0]["ratio"] is None
    assert "left out: 1 where no peer converged" in done.stdout


def test_the_cutoff_stops_a_peer_before_the_limit(tmp_path, trouble):
    peers = [GOOD, python_peer("Hang")]
    flags = "--cutoff", 2, "--time-limit", 600
    runs = race(tmp_path, "convdiff3d:5", *flags, peers=peers, env=trouble)[2]
    assert runs["Hang"]["cause"].startswith("cut off")


@pytest.mark.parametrize(
    ("ranks", "number"), [(None, signal.SIGTERM), (2, signal.SIGINT), (2, signal.SIGKILL)]
)
def test_no_process_outlives_the_command(tmp_path, trouble, ranks, number):
    words = "bench", "convdiff3d:5", "--solver", python_peer("Hang"), "--time-limit", 600
    with started(command(*words, ranks=ranks), env=trouble) as process:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == (ranks or 1))
        family = descendants(process.pid)
        assert {int(path.stem) for path in tmp_path.glob("*.pid")} <= set(family)
        process.send_signal(number)
        finish(process)
        wait_until(lambda: not any(map(is_alive, family)), 30)


def test_each_rank_of_a_solver_gets_the_cpus_of_its_own_parent(tmp_path, trouble):
    cpus = sorted(os.sched_getaffinity(0))
    program = (
        "import os, sys; from fastgmres_mpi.cli import launcher, main; "
        f"os.sched_setaffinity(0, [{[cpus[-1], cpus[0]]}[launcher.find().rank]]); "
        "sys.exit(main.main())"
    )
    words = "bench", "convdiff3d:5", "--solver", python_peer("Cpus")
    with started(command(*words, ranks=2, program=("-c", program)), env=trouble) as process:
        assert finish(process).returncode == 0
    found = [(tmp_path / f"{rank}.cpus").read_text() for rank in range(2)]
    assert found == [str(cpus[-1:]), str(cpus[:1])]


@pytest.mark.parametrize("flags", [("--whole", "--peers", "ilu"), ("--peers", "bcgs")])
def test_b_comes_from_rhs(tmp_path, flags):
    scipy.sparse.save_npz(tmp_path / "A.npz", model_matrix("convdiff3d:5"))
    np.save(tmp_path / "b.npy", np.zeros(125))
    runs = race(tmp_path, tmp_path / "A.npz", "--rhs", tmp_path / "b.npy", *flags)[2]
    assert [run["relative_residual"] for run in runs.values()][:2] == [0, 0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--mat-types", "sell"], "--mat-types"),
        (["--peers", "bcgs"], "no whole solver"),
        (["--peers", "ilu", "--solver", GOOD], "only one"),
        (["--pc", "nope"], "nope"),
        (["--rhs", "a.npy,b.npy"], "a file for each matrix"),
        (["--rhs", "missing.npy"], "missing.npy"),
    ],
)
def test_refusals(words, cause):
    assert cause in refusal(fastgmres("bench", "--whole", "oseen:5", *words))


@pytest.mark.parametrize(
    "texts",
    [["gamg"], ["a="], ["-pc_type=lu"], ["-pc_type lu x"], ["-a 'b"], ["fastgmres=-a"], [GOOD] * 2],
)
def test_malformed_solvers_are_refused(texts):
    with pytest.raises(InputError, match="--solver"):
        solvers.given(texts)


def test_a_solver_may_start_with_a_dash():
    args = parse(["bench", "--solver", "-pc_type lu -shift -1 -view", "A", "-log_view"])
    assert (args.matrices, args.petsc_options) == (["A"], ["-log_view"])
    assert solvers.given(args.solver)[0].options == {"pc_type": "lu", "shift": "-1", "view": None}

"""Time limits, signals, kills and full disks, and the solves that go on after them."""

import os
import random
import shlex
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from commands import (
    SLOWLY,
    command,
    fastgmres,
    finish,
    model_matrix,
    model_residual,
    ranks_of,
    read_report,
    refusal,
    run,
    send,
    slow,
    started,
    wait_until,
)
from scipy.sparse.linalg import spsolve

from fastgmres_mpi import problems

pytestmark = pytest.mark.long

FILES = ["--out", "x.npy", "--json", "r.json", "--checkpoint", "state"]
STATE = Path("state")
SMALL = "recirculating:100"

# The command, with a SIGUSR1 to itself after a given number of outer steps.
INTERRUPTED = """if True:
    import itertools, signal, sys
    from fastgmres_mpi.cli import main
    from fastgmres_mpi.cli.solve import supervisor
    steps = itertools.count(1)
    def progress(self, *arguments):
        if next(steps) == int(sys.argv[1]):
            signal.raise_signal(signal.SIGUSR1)
    supervisor.Supervisor.progress = progress
    sys.exit(main.main(sys.argv[2:]))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve(status, *words, ranks=None, stop_after=None):
    if stop_after:
        program = ("-c", INTERRUPTED)
        done = run(command(stop_after, "solve", *FILES, *words, ranks=ranks, program=program))
    else:
        done = fastgmres("solve", *FILES, *words, ranks=ranks)
    assert done.returncode == status, done
    return read_report("r.json")


def test_a_time_limit_on_two_ranks_and_the_rest_on_three():
    spec = "recirculating:400"
    unbroken = solve(0, spec, "--pc", "none", ranks=2)
    STATE.unlink()
    limit = min(0.3, unbroken["seconds"] / 3)
    first = solve(3, spec, "--pc", "none", "--time-limit", limit, ranks=2)
    assert (first["reason"], first["converged"], first["resumed"]) == ("STOPPED", False, False)
    assert first["relative_residual"] == pytest.approx(model_residual(spec, "x.npy"))
    assert first["relative_residual"] < 1

    second = solve(0, spec, "--pc", "none", ranks=3)
    assert second["resumed"] and model_residual(spec, "x.npy") <= 1e-6
    assert second["history"][0] == pytest.approx(first["relative_residual"])
    assert first["matvecs"] + second["matvecs"] <= 1.3 * unbroken["matvecs"]


def test_the_tolerance_is_kept_and_a_finished_run_returns_at_once():
    solve(3, SMALL, *SLOWLY, "--rtol", 1e-9, stop_after=5)
    solve(0, SMALL, *SLOWLY, ranks=2)
    assert model_residual(SMALL, "x.npy") <= 1e-9
    saved = STATE.read_bytes()
    again = solve(0, SMALL, *SLOWLY)
    assert again["resumed"] and again["outer_iterations"] == 0
    assert "another system" in refusal(fastgmres("solve", "helmholtz:100", *FILES, ranks=2))
    assert STATE.read_bytes() == saved


def test_a_run_with_no_tolerance_still_aims_at_the_error_when_it_resumes():
    to_the_residual = solve(0, SMALL, *SLOWLY, "--rtol", 1e-6, "--checkpoint", "other")
    assert to_the_residual["error_estimate"] is None
    solve(3, SMALL, *SLOWLY, stop_after=to_the_residual["outer_iterations"] - 1)
    finished = solve(0, SMALL, *SLOWLY, ranks=2)
    assert finished["resumed"] and finished["error_estimate"] <= 1e-4
    exact = spsolve(model_matrix(SMALL).tocsc(), problems.random_vector(0, 100**2))
    assert np.linalg.norm(np.load("x.npy").ravel() - exact) <= 1e-4 * np.linalg.norm(exact)
    again = solve(0, SMALL, *SLOWLY)
    assert (again["outer_iterations"], again["error_estimate"]) == (0, finished["error_estimate"])


def test_several_columns_go_on_from_the_interrupted_one():
    b = np.random.default_rng(0).standard_normal((100**2, 3))
    np.save("b.npy", b)
    words = [SMALL, *SLOWLY, "--rhs", "b.npy"]
    steps = solve(0, *words, "--checkpoint", "other")["solves"][0]["outer_iterations"]
    first = solve(3, *words, stop_after=steps + 2)["solves"]
    assert [part["reason"] for part in first] == ["CONVERGED_RTOL", "STOPPED", "STOPPED"]
    second = solve(0, *words, ranks=2)["solves"]
    assert second[0]["outer_iterations"] == 0
    assert second[1]["history"][0] == pytest.approx(first[1]["relative_residual"])
    residuals = np.linalg.norm(b - model_matrix(SMALL) @ np.load("x.npy"), axis=0)
    assert (residuals <= 1e-6 * np.linalg.norm(b, axis=0)).all()


@pytest.mark.parametrize(("pc", "tolerance"), [("direct", []), ("multilevel", ["--rtol", 1e-8])])
def test_columns_that_were_solved_as_a_block_are_in_the_checkpoint(pc, tolerance):
    b = np.random.default_rng(0).standard_normal((100**2, 10))
    np.save("b.npy", b)
    words = [SMALL, "--pc", pc, *tolerance, "--rhs", "b.npy"]
    first, *block, last = solve(0, *words, ranks=2)["solves"]
    assert (
        max(part["reductions"] for part in block[1:])
        < min(first["reductions"], last["reductions"]) / 2
    )
    x = np.load("x.npy")
    residuals = np.linalg.norm(b - model_matrix(SMALL) @ x, axis=0)
    assert (residuals <= 1e-8 * np.linalg.norm(b, axis=0)).all()
    assert not any(part["outer_iterations"] for part in solve(0, *words)["solves"])
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-9 * np.abs(x).max())


@pytest.mark.parametrize(
    ("name", "target"), [("SIGTERM", 0), ("SIGTERM", 1), ("SIGUSR1", 1), ("SIGUSR1", "launcher")]
)
def test_a_signal_to_any_rank_stops_them_all(name, target):
    spec = "recirculating:300"
    words = command("solve", spec, *SLOWLY, *FILES, "--checkpoint-interval", 0, ranks=2)
    with started(words) as process:
        wait_until(STATE.exists)
        pid = process.pid if target == "launcher" else ranks_of(process)[target]
        send(signal.Signals[name], [pid])
        done = finish(process)
    assert done.returncode == 3 and name in done.stdout, done
    true = model_residual(spec, "x.npy")
    assert read_report("r.json")["relative_residual"] == pytest.approx(true) and true < 1


def temporaries():
    return set(Path().glob(".state.*"))


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=slow)])
def test_a_killed_solve_resumes_every_time(kills):
    spec, rng, during_a_save = "recirculating:200", random.Random(kills), 0
    solve(3, spec, *SLOWLY, stop_after=1)
    # It can't reach this tolerance, so it is still running when the kill comes.
    words = ["solve", spec, *SLOWLY, *FILES, "--rtol", 0, "--checkpoint-interval", 0]
    for kill in range(kills):
        before = STATE.stat().st_mtime_ns
        with started(command(*words, ranks=rng.choice([1, 2]))) as process:
            wait_until(lambda: STATE.stat().st_mtime_ns != before or process.poll())  # noqa: B023
            ranks = ranks_of(process)
            time.sleep(rng.uniform(0, 0.05))
            while kill % 2 == 0 and not process.poll():  # freeze it in the middle of a save
                wait_until(lambda: temporaries() or process.poll(), pause=0)
                send(signal.SIGSTOP, ranks)
                time.sleep(0.02)
                if temporaries():
                    break
                send(signal.SIGCONT, ranks)
            send(signal.SIGKILL, ranks)
            done = finish(process)
        assert "resumed from" in done.stdout and done.returncode not in range(5), done
        during_a_save += bool(temporaries())
    assert during_a_save >= kills // 2
    assert solve(0, spec, "--pc", "none", "--rtol", 1e-6, ranks=2)["resumed"]
    assert model_residual(spec, "x.npy") <= 1e-6


def test_a_full_disk_leaves_the_previous_checkpoint_whole():
    private = ["unshare", "--mount", *(["--map-root-user"] if os.getuid() else [])]
    os.mkdir("disk")
    if run(["sh", "-c", shlex.join([*private, "mount", "-t", "tmpfs", "x", "disk"])]).returncode:
        pytest.skip("can't mount a small file system here")
    solve(3, SMALL, *SLOWLY, stop_after=3)
    previous = STATE.read_bytes()

    def on_a_full_disk(*words, **options):
        words = command(*words, "solve", SMALL, *SLOWLY, *FILES, ranks=2, **options)
        # Open MPI names its folder by user, and the real root may own the one in /tmp.
        script = f"""
            export TMPDIR=$PWD
            mount -t tmpfs -o size={len(previous) + 30_000} small disk && cp state disk
            {shlex.join(words)} --checkpoint disk/state --checkpoint-interval 0
            status=$?; cp disk/state after; ls -A disk >listing; exit $status"""
        done = run([*private, "sh", "-c", script])
        assert Path("after").read_bytes() == previous and Path("listing").read_text() == "state\n"
        assert "No space left" in done.stderr and "Traceback" not in done.stderr
        return done.returncode

    assert on_a_full_disk(3, program=("-c", INTERRUPTED)) == 2
    assert on_a_full_disk() == 0 and model_residual(SMALL, "x.npy") <= 1e-6

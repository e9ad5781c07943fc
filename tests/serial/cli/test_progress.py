"""Progress lines, the terminal check and the report's JSON."""

import json
import math
import os
import pty
import subprocess
import time

import numpy as np
import pytest
from commands import command, run

from fastgmres_mpi.cli.solve import report
from fastgmres_mpi.cli.solve.progress import Progress
from fastgmres_mpi.driver.result import Result


def watch(live, seconds):
    """A solve that gains a digit every 1000 s, on its way to 1e-6."""
    progress = Progress(live)
    progress.begin("", 1e-6)
    for step, now in enumerate(seconds):
        progress.update(now, step, 10 * step, 10 ** (-now / 1000))
    progress.clear()


def test_a_long_set_up_is_named_while_it_runs(capsys):
    out, deadline = "", time.monotonic() + 30
    with Progress(False).waiting("setting up direct", time.monotonic() - 5):
        while not out and time.monotonic() < deadline:
            time.sleep(0.05)
            out = capsys.readouterr().out
    assert "s  setting up direct" in out


def test_a_log_gets_plain_lines_at_a_calm_pace(capsys):
    watch(False, np.arange(0, 3600, 0.25))
    out = capsys.readouterr().out
    assert "\r" not in out and "\x1b" not in out
    assert 60 <= len(out.splitlines()) <= 70


def test_a_terminal_gets_one_line_with_rate_and_time_left(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    watch(True, [0, 1500, 3000])
    out = capsys.readouterr().out
    assert "\n" not in out and out.endswith("\r\x1b[K")
    assert "residual 1.00e-03  0.001 digits/s, 50 min left" in out.split("\r")[-2]


def test_odd_residuals_get_no_forecast(capsys):
    progress = Progress(live=True)
    progress.begin("", 1e-6)
    for second, residual in enumerate([1.0, 1.0, math.inf, math.nan, 2.0, 3.0, 0.0]):
        progress.update(second, second, second, residual)
    out = capsys.readouterr().out
    assert "stalled" in out and "left" not in out


def test_a_rank_knows_whether_mpiexec_writes_to_a_terminal(tmp_path):
    ask = "from fastgmres_mpi.cli import launcher; print(launcher.output_is_terminal())"
    words = command(ranks=1, program=("-c", ask))
    assert run(words).stdout.strip() == "False"
    screen, terminal = pty.openpty()
    run(words, stdout=terminal, stderr=subprocess.DEVNULL)
    os.close(terminal)
    assert b"True" in os.read(screen, 100)
    os.close(screen)


def result(reason, residual):
    return Result(
        x=None,
        converged=reason.startswith("CONVERGED"),
        reason=reason,
        relative_residual=residual,
        outer_iterations=np.int64(2),
        matvecs=20,
        reductions=5,
        seconds=0.5,
        pc="ilu",
        pc_notes=[],
        settings={"dtol": math.inf},
        history=[1.0, residual],
        steps=[],
        ritz_values=[np.complex128(1 + 2j), complex(math.nan, 0)],
    )


def test_the_report_is_strict_json():
    text = report.as_json([result("DIVERGED_NANORINF", np.float64("nan"))], {})
    found = json.loads(text, parse_constant=pytest.fail)
    assert (found["relative_residual"], found["history"]) == (None, [1.0, None])
    assert found["settings"] == {"dtol": None}
    assert found["ritz_values"] == [[1, 2], [None, 0]]
    assert "solves" not in found


def test_the_worst_solve_speaks_for_all():
    good, failed = result("CONVERGED_RTOL", 1e-7), result("DIVERGED_MAX_IT", 0.5)
    stopped = result("STOPPED", 1e-3)
    runs = [good, good], [good, failed], [failed, stopped, good]
    assert [report.exit_status(results) for results in runs] == [0, 1, 3]
    found = json.loads(report.as_json([good, failed], {}))
    assert (found["converged"], found["relative_residual"], found["matvecs"]) == (False, 0.5, 40)
    assert [solve["converged"] for solve in found["solves"]] == [True, False]

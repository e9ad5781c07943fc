import pytest
import scipy.sparse
from commands import fastgmres, read_report, refusal


def test_a_race_is_judged_by_recomputed_residuals(tmp_path):
    report = tmp_path / "bench.json"
    flags = "--pc", "none,ilu", "--repeat", 1, "--peers", "bcgs,gmres(20),preonly", "--json", report
    done = fastgmres("bench", "recirculating:20", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    assert "geometric mean" in done.stdout
    for case in read_report(report)["cases"]:
        runs = {run["method"]: run for run in case["runs"]}
        for name in ("fastgmres", "bcgs", "gmres(20)"):
            assert runs[name]["converged"] and runs[name]["relative_residual"] <= 1e-6
            assert runs[name]["matvecs"] > 10
        assert not runs["preonly"]["converged"]  # though PETSc gives it a positive reason
        best = min(run["seconds"] for run in case["runs"][1:] if run["converged"])
        assert case["ratio"] == pytest.approx(runs["fastgmres"]["seconds"] / best)
    assert fastgmres("plot", report, "-o", tmp_path / "bench.png").returncode == 0


def test_the_time_limit_stops_every_method():
    done = fastgmres("bench", "helmholtz:60", "--time-limit", 0, "--peers", "gmres")
    assert done.returncode == 0 and done.stdout.count("not converged") == 2


@pytest.mark.parametrize(
    ("flag", "value"), [("--peers", "nope"), ("--mat-types", "nope"), ("--pc", "nope")]
)
def test_unknown_names_are_refused(flag, value):
    assert value in refusal(fastgmres("bench", "oseen:5", flag, value))


def test_a_preconditioner_that_fails_on_one_rank_hangs_no_peer(tmp_path):
    A = scipy.sparse.block_diag([[[2, 1], [1, 2]], [[1, 1], [1, 1]]], "csr", float)
    scipy.sparse.save_npz(tmp_path / "A.npz", A)
    flags = "--peers", "lgmres", "-sub_pc_factor_shift_type", "none"
    done = fastgmres("bench", tmp_path / "A.npz", "--pc", "ilu", *flags, ranks=2)
    assert done.returncode == 0
    assert "the preconditioner failed" in done.stdout

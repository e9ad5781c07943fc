"""The job scripts, submitted to the private SLURM of `.ci/slurm`."""

import os
import sys

import numpy as np
import pytest
from commands import (
    ROOT,
    SLOWLY,
    command,
    model_residual,
    read_report,
    refusal,
    run,
    wait_until,
)
from manual import examples, follow, write_system

# Never a site's own SLURM: these tests would spend its users' allocation.
pytestmark = pytest.mark.skipif(
    os.environ.get("FASTGMRES_TEST_SLURM") != "1",
    reason="no private SLURM is running; start the tests through .ci/slurm",
)

LONG = "recirculating:200"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "a folder's name"
    folder.mkdir()
    monkeypatch.chdir(folder)
    yield folder
    run(["scancel", "--partition=private"])  # a job left by a failed test would block the next


def submit(script, *words, options=(), env=None):
    submit = [ROOT / "slurm/submit", "--parsable", "-n", 2, *options]
    done = run([*submit, ROOT / f"slurm/{script}.sbatch", *words], env=env)
    assert done.returncode == 0, done
    return done.stdout.strip()


def field(job, name):
    return run(["scontrol", "-o", "show", "job", job]).stdout.split(f" {name}=")[1].split()[0]


def status_of(job):
    wait_until(lambda: not run(["squeue", "-h", "-j", job]).stdout, seconds=90, pause=0.2)
    return int(field(job, "ExitCode").split(":")[0])


def log(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def srun_plugin():
    vendor = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI as m"
    name = run([sys.executable, "-c", f"{vendor}; print(m.get_vendor())"]).stdout
    return "pmix" if "Open MPI" in name else "pmi2"


def test_one_solve(folder):
    job = submit("solve", "oseen:20", "--out", "the x.npy", "--json", "r.json")
    assert status_of(job) == 0, log(folder)
    assert model_residual("oseen:20", "the x.npy") <= 1e-6
    assert read_report("r.json")["ranks"] == 2


def test_the_tutorials_job(folder):
    follow("A SLURM job", folder)
    assert model_residual("stokes:20", "x.npy") <= 1e-6


def test_the_job_of_the_cluster_page(folder):
    A, b = write_system(folder)
    line = examples("docs/cluster.md", "sh")[0].replace("-n 64", "--wait -n 2")
    (folder / "slurm").symlink_to(ROOT / "slurm")
    done = run(["bash", "-e", "-c", line])
    assert done.returncode == 0, log(folder)
    assert np.linalg.norm(b - A @ np.load("x.npy")) <= 1e-6 * np.linalg.norm(b)


@pytest.mark.parametrize("script", ["solve", "requeue"])
def test_the_solvers_status_is_the_jobs(script, folder):
    assert status_of(submit(script, "missing file.mtx")) == 2
    assert "missing file.mtx" in log(folder)
    assert status_of(submit(script, "helmholtz:60", *SLOWLY, "-ksp_max_it", 1)) == 1


def test_plain_sbatch_from_the_checkout(folder):
    words = ["sbatch", "--parsable", "-n", 2, "-D", folder, "slurm/solve.sbatch", "oseen:9"]
    assert status_of(run([*words, "--out", "x.npy"], cwd=ROOT).stdout.strip()) == 0, log(folder)
    assert model_residual("oseen:9", "x.npy") <= 1e-6


def start_long_job(folder):
    """Until it is requeued, it crawls: its inner solves are only two steps long."""
    (folder / "site.sh").write_text(
        f"""source '{ROOT}/slurm/site.sh'
        load_modules() {{
          [ -n "$SLURM_RESTART_COUNT" ] || export PETSC_OPTIONS='-ksp_fastgmres_kmax 2'
        }}"""
    )
    outputs = ["--out", "x.npy", "--json", "r.json", "--checkpoint-interval", 2]
    env = {"FASTGMRES_SITE": str(folder / "site.sh")}
    job = submit("requeue", LONG, "--pc", "none", *outputs, env=env)
    wait_until((folder / f"fastgmres-{job}.checkpoint").exists)
    return job


def test_a_signalled_job_requeues_and_finishes_from_its_checkpoint(folder):
    job = start_long_job(folder)
    assert run(["scancel", "--batch", "--signal=USR1", job]).returncode == 0
    wait_until(lambda: field(job, "JobState") == "PENDING", pause=0.2)
    stopped = read_report("r.json")
    assert (stopped["reason"], stopped["resumed"]) == ("STOPPED", False)

    assert status_of(job) == 0, log(folder)
    report = read_report("r.json")
    assert report["resumed"] and field(job, "Restarts") == "1"
    assert report["history"][0] == pytest.approx(stopped["relative_residual"])
    assert model_residual(LONG, "x.npy") <= 1e-6


def test_a_cancelled_job_stays_cancelled(folder):
    job = start_long_job(folder)
    run(["scancel", job])
    status_of(job)
    assert (field(job, "JobState"), field(job, "Restarts")) == ("CANCELLED", "0")


def test_site_settings_choose_modules_launcher_and_requeues(folder):
    (folder / "site.sh").write_text(
        "sbatch_options=(--comment=from-site)\n"
        "load_modules() { echo modules are loaded; }\n"
        f"launcher=(srun --mpi={srun_plugin()})\n"
        "max_requeues=0\n"
    )
    env = {"FASTGMRES_SITE": str(folder / "site.sh")}
    job = submit("requeue", "oseen:20", "--time-limit", 0, "--json", "r.json", env=env)
    assert status_of(job) == 3, log(folder)
    assert (field(job, "Comment"), field(job, "Restarts")) == ("from-site", "0")
    assert "modules are loaded" in log(folder)
    assert read_report("r.json")["ranks"] == 2


@pytest.mark.parametrize(("script", "rows"), [("strong", [900, 900]), ("weak", [900, 42**2])])
def test_scaling_sweep(script, rows, folder):
    job = submit(script, "recirculating:30")
    assert status_of(job) == 0, log(folder)
    reports = [read_report(f"fastgmres-{script}-{job}/{ranks}.json") for ranks in (1, 2)]
    assert [(r["ranks"], r["n"]) for r in reports] == [(1, rows[0]), (2, rows[1])]
    assert "efficiency" in log(folder) and "100%" in log(folder)


def test_benchmark_array(folder):
    matrices = ["oseen:10", "helmholtz:12"]
    job = submit("bench", *matrices, "--time-limit", 2, options=["--array=1-2"])
    for index, matrix in enumerate(matrices, 1):
        assert status_of(f"{job}_{index}") == 0, log(folder)
        text = (folder / f"fastgmres-bench-{job}-{index}.json").read_text()
        assert [name for name in matrices if name in text] == [matrix]


def test_the_wrong_srun_plugin_is_refused_and_the_right_one_named(folder):
    solve = command("solve", "oseen:9", "--out", "x.npy")
    assert f"srun --mpi={srun_plugin()}" in refusal(run(["srun", "--mpi=none", "-n", 2, *solve]))
    assert not (folder / "x.npy").exists()


def test_a_serial_run_in_an_allocation_is_fine(folder):
    script = f"'{sys.executable}' -m fastgmres_mpi solve oseen:9 --out x.npy"
    job = run(["sbatch", "--parsable", "-n", 2, "--wrap", script]).stdout.strip()
    assert status_of(job) == 0, log(folder)
    assert model_residual("oseen:9", "x.npy") <= 1e-6

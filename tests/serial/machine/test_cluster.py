"""What a real cluster has and one node lacks: unlike ranks, many ranks, limits and crashes."""

import json
import os
import platform
import resource
import signal
import sys

import numpy as np
import pytest
from commands import ROOT, command, fastgmres, run

from fastgmres_mpi.io import atomic, distribute
from fastgmres_mpi.io.contents import Entries, Piece

pytestmark = pytest.mark.long

# Each rank prints all that it saw of each step.
SOLVES = """
import json, sys, warnings
sys.path.insert(0, sys.argv[1])
import systems
from fastgmres_mpi import solve
warnings.simplefilter("ignore")
ways = [{"pc": pc} for pc in ("none", "ilu", "auto")] + [
    {"pc": "none", **options}
    for options in ({"pack": False}, {"basis": "newton"}, {"basis": "arnoldi"}, {"truncation": 2},
                    {"max_vectors": 30}, {"max_vectors": 16}, {"inner": "gmres", "kmax": 9})
]
seen = []
for m, wind in (70, 0.05), (40, 0.5):
    A, b = systems.convection(m, wind), systems.random(m * m)
    for way in ways:
        result = solve(A, b, rtol=1e-9, comm=systems.WORLD, **way)
        assert result.converged and systems.residual(A, b, result.x) < 2e-9 * systems.norm(b), way
        seen.append([repr(vars(step) | {"seconds": 0}) for step in result.steps])
if (everyone := systems.WORLD.gather(seen)):
    print(json.dumps(everyone))
"""
CORE = np.core if np.__version__.startswith("1.") else np._core
OLD_PROCESSOR = {
    "NPY_DISABLE_CPU_FEATURES": " ".join(CORE._multiarray_umath.__cpu_dispatch__),
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4,-AVX512F",
    "OPENBLAS_CORETYPE": "Nehalem",
    "FASTGMRES_KERNEL": "portable",
}
NO_COMPILER = {"FASTGMRES_KERNEL": "numpy"}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names features of x86 processors")
@pytest.mark.parametrize(
    "other", [OLD_PROCESSOR, NO_COMPILER, OLD_PROCESSOR | NO_COMPILER], ids=["old", "numpy", "both"]
)
def test_unlike_ranks_see_the_same_bits(other):
    program = sys.executable, "-c", SOLVES, ROOT / "tests"
    settings = (f"{name}={value}" for name, value in other.items())
    done = run(["mpiexec", "-n", 1, *program, ":", "-n", 1, "env", *settings, *program])
    assert done.returncode == 0, done.stderr
    first, second = json.loads(done.stdout)
    assert first == second


@pytest.mark.parametrize("options", [{"kmax": 1}, {"kmax": 1, "sketch_size": 2}, {"nest": 2}])
def test_more_ranks_than_rows(options):
    script = f"""
import numpy as np, fastgmres_mpi
from mpi4py import MPI
A = np.array([[4.0, 1, 0], [2, 5, 1], [0, 1, 3]])
for pc in ("none", "jacobi", "ilu", "auto"):
    result = fastgmres_mpi.solve(A, A @ [1, 2, 3], pc=pc, comm=MPI.COMM_WORLD, **{options})
    assert np.allclose(result.x, [1, 2, 3], atol=1e-4)
"""
    done = run(command("-c", script, ranks=4, program=["-m", "mpi4py"]))
    assert done.returncode == 0, done.stderr


class Crowd:
    """Rank 5 of 10,000, to which only rank 4 sends an entry."""

    rank, size = 5, 10_000

    def __init__(self):
        self.partners = []

    def alltoall(self, sent):
        return [sent[5] if rank == 5 else int(rank == 4) for rank in range(self.size)]

    def Irecv(self, buffer, rank):
        buffer[:] = 5
        self.partners.append(rank)
        return self

    def Send(self, buffer, rank):
        self.partners.append(rank)

    def Wait(self):
        pass


def test_entries_travel_only_between_ranks_that_have_some():
    piece = Piece(np.array([5, 6]), np.array([0, 1]), np.array([2.0, 3.0]))
    entries, comm = Entries((10_000, 10_000), np.float64, [piece]), Crowd()
    rows = distribute.sparse_rows(entries, list(range(10_001)), comm)
    assert comm.partners == [4, 6] * 3
    assert (rows[0, 0], rows[0, 5], rows.nnz) == (2, 5, 2)


def test_a_solve_fits_a_limit_on_data():
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))

    done = fastgmres("solve", "recirculating:300", "--pc", "ilu", preexec_fn=limit)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["short", "n" * 41, "n" * 200])
def test_the_next_save_removes_what_a_killed_one_left(name, tmp_path):
    script = "import os, sys; from fastgmres_mpi.io import atomic\n"
    script += "with atomic.replacing(sys.argv[1]): os.kill(os.getpid(), 9)"
    for target in (name, name + "-another"):
        run([sys.executable, "-c", script, tmp_path / target])
    assert fastgmres("solve", "oseen:5", "--checkpoint", tmp_path / name).returncode == 0
    assert len(os.listdir(tmp_path)) == 2  # the other checkpoint's temporary may be in use
    atomic.remove_abandoned(tmp_path / f"{name}-another")
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(
    ("reaction", "status"),
    [("exit 3", 3), ("trap - USR1; kill -USR1 $$", 3), ("kill -SEGV $$", 128 + signal.SIGSEGV)],
)
def test_a_crash_after_the_time_warning_is_a_crash(reaction, status, tmp_path):
    (launcher := tmp_path / "launcher").write_text(
        f"trap '{reaction}' USR1; kill -USR1 $PPID; while true; do sleep 0.1; done"
    )
    (site := tmp_path / "site.sh").write_text(
        f"load_modules() {{ :; }}; launcher=(bash '{launcher}'); max_requeues=0"
    )
    env = {"FASTGMRES_ROOT": str(ROOT), "FASTGMRES_SITE": str(site), "SLURM_NTASKS": "1"}
    done = run(["bash", ROOT / "slurm/requeue.sbatch", "oseen:5"], env=env, cwd=tmp_path)
    assert done.returncode == status and ("requeue" in done.stderr) == (status == 3)

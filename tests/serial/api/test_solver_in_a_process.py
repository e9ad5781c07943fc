"""What a `Solver` does to the process around it: threads, signals and memory."""

import sys

import pytest
from commands import ROOT, run

pytestmark = pytest.mark.long

PRELUDE = f"""
import os, resource, signal, sys, threading
sys.path.insert(0, {str(ROOT / "tests")!r})
import numpy as np, scipy.sparse as sp, systems as s
from systems import WORLD
from fastgmres_mpi import InputError, Solver, solve

def megabytes(key="VmRSS"):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if key in line) / 1024

def assert_solves(A, b, result):
    assert result.converged and s.norm(b - A @ result.x) <= 1e-6 * s.norm(b), result
"""


def succeeds(program, ranks=1):
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    done = run([*launcher, sys.executable, "-m", "mpi4py", "-c", PRELUDE + program], timeout=200)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("shared", [True, False], ids=["one solver", "separate solves"])
def test_threads_take_turns(shared):
    succeeds(f"""
from concurrent.futures import ThreadPoolExecutor
A = s.poisson(130) - 0.03 * sp.identity(130**2)
solver = Solver(A, pc="multilevel" if {shared} else "direct")
if {shared}:
    solver.update(A := s.poisson(130))

def work(seed):
    b = s.random(A.shape[0], seed)
    assert_solves(A, b, solver.solve(b) if {shared} else solve(A, b, pc="direct"))

with ThreadPoolExecutor(3) as pool:
    list(pool.map(work, range(12)))
""")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("pc", ["none", "auto"])
def test_ctrl_c_on_one_rank_interrupts_all_and_leaves_the_solver_usable(pc, ranks):
    succeeds(
        f"""
A, B = s.poisson(200), s.random((40000, 400))
with Solver(A, pc={pc!r}, comm=WORLD) as solver:
    for delay in (0.2, 0.33, 0.5):
        if WORLD.rank == WORLD.size - 1:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            solver.solve(B)
        except KeyboardInterrupt:
            assert_solves(A, B[:, 0], solver.solve(B[:, 0]))
        else:
            sys.exit("it was not interrupted")
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
""",
        ranks,
    )


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("use", ["Solver(A, comm=WORLD).solve(b)", "kept.update(A); kept.solve(b)"])
def test_memory_stays_flat(use, ranks):
    succeeds(
        f"""
b, kept, sizes = np.ones(22500), Solver(s.poisson(150), comm=WORLD), []
for k in range(45):
    A = s.poisson(150) - 1e-9 * sp.eye(22500, k=2 + k % 2)
    {use}
    sizes.append(megabytes())
assert np.median(sizes[-5:]) - np.median(sizes[10:15]) < 12, sizes
""",
        ranks,
    )


def test_a_block_of_right_hand_sides_may_pass_two_gigabytes():
    succeeds("""
n = 10**6
B = np.broadcast_to(np.arange(1.0, 271), (n, 270))
result = solve(2 * sp.identity(n), B, pc="none", rtol=1e-6)
assert result.converged and np.allclose(result.x[::9973], B[::9973] / 2)
""")


LIMITED = """
import coupled_systems as c
from fastgmres_mpi.problems.rows import stencil_rows
from fastgmres_mpi.problems.stencils import MODELS
from fastgmres_mpi.precond.direct import libraries

if "{kind}" == "flow":
    A, hints = stencil_rows(MODELS["stokes"], 40, 0, 40**3), {{}}
else:
    system, G, vertices = c.eddy(26, sigma=10)
    A, hints = system.A, {{"gradient": G, "coordinates": vertices}}
solve(np.eye(300) + 1, np.ones(300))
b, solver = A @ np.ones(A.shape[0]), Solver(A, pc="{pc}", rtol=1e-3, **hints)
if "{kind}" == "flow":
    libraries.Mumps.analyse = lambda *arguments: sys.exit("factors that can't fit were analysed")
limit = megabytes("VmSize") + {factor} * (40 * A.nnz + 200 * A.shape[0]) / 2**20
resource.setrlimit(resource.RLIMIT_AS, (int(limit * 2**20), -1))
try:
    assert solver.solve(b).converged
except InputError as error:
    assert "{pc}" != "auto" and "MB on a rank" in str(error), error
"""


@pytest.mark.parametrize(
    "kind, pc", [("flow", "auto"), ("flow", "schur"), ("edges", "auto"), ("edges", "multilevel")]
)
@pytest.mark.parametrize("factor", [1.5, 3.5])
def test_each_method_keeps_within_a_memory_limit(kind, pc, factor):
    succeeds(LIMITED.format(kind=kind, pc=pc, factor=factor))

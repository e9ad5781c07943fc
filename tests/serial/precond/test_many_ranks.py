"""What only more ranks than the MPI suite has can show."""

import json
import shutil

import pytest
from commands import ROOT, command, run

pytestmark = pytest.mark.long

# On a line of ranks, with so few rows each that they must merge.
MERGES = """
import json, sys
sys.path.insert(0, sys.argv[1])
import systems as s
import fastgmres_mpi
from fastgmres_mpi.precond.multilevel import agglomeration, aggregation

agglomeration._SERIAL_NONZEROS, agglomeration._LEAST_ROWS = 0, 400
hosts, assign = [], aggregation.assign

def recorded(*arguments):
    hosts.append((ownership := assign(*arguments)).first // agglomeration.STRIDE)
    return ownership

aggregation.assign = recorded
A, b = s.convection(100), s.random(100**2)
result = fastgmres_mpi.solve(A, b, pc="multilevel", comm=s.WORLD)
assert s.norm(b - A @ result.x) <= 1e-6 * s.norm(b)
if everyone := s.WORLD.gather(hosts[0]):
    print(json.dumps([everyone, result.levels[1]["ranks"], result.outer_iterations]))
"""


def test_ranks_merge_with_their_neighbours():
    done = run(command(ROOT / "tests", ranks=8, program=("-m", "mpi4py", "-c", MERGES)))
    hosts, ranks, cycles = json.loads(done.stdout)
    assert all(abs(host - rank) <= 1 and hosts[host] == host for rank, host in enumerate(hosts))
    assert ranks == len(set(hosts)) <= 5
    assert cycles <= 16


@pytest.mark.skipif(not shutil.which("mpicc"), reason="the virtual clock needs mpicc")
def test_the_set_up_costs_a_rank_no_more_on_more_ranks(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "apps/benchmark")
    from job import Job, Task
    from solvers import AUTO, FASTGMRES, RIGHT, Solver

    multilevel = Solver("multilevel", AUTO.options.replace("Auto", "Multilevel") + f" {RIGHT}")
    solvers = AUTO, multilevel, Solver("ilu", f"{FASTGMRES} -pc_type bjacobi {RIGHT}")
    runs = {}
    for ranks in (2, 8):
        job = Job("swirl:800", ranks, tmp_path, virtual=True)
        try:
            runs |= {(solver, ranks): job.run(solver, Task(), 100) for solver in solvers}
        finally:
            job.stop()
    for (solver, _), done in runs.items():
        assert not done.failure
        set_up, solve, few = *done.phases.values(), runs[solver, 2].phases["set_up"]
        assert set_up["collectives"] <= 1.3 * few["collectives"] and solve["collectives"] > 0
        assert set_up["dense"] == solve["dense"] == 0  # no gather over all ranks
        assert set_up["bytes"] <= 1.3 * few["bytes"]

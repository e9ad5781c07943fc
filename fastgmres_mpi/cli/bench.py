"""Race fastGMRES against PETSc's Krylov methods.

Every method gets the same matrix, right-hand side, right preconditioner and time limit, and is
judged by the residual recomputed from its x. Times include all set-up.
"""

import argparse
import math
import statistics
from typing import Any

from ..errors import InputError, on_all_ranks
from .arguments import count, name, names, seconds, tolerance
from .console import say
from .session import petsc_session

EXAMPLE = "mpiexec -n 2 fastgmres bench recirculating A.mtx --pc none,ilu --json bench.json"
TAKES_PETSC_OPTIONS = True
FORMAT_VERSION = 1

_MODELS = ["convdiff3d", "recirculating", "helmholtz", "oseen"]
_PEERS = ["bcgs", "idr", "gmres(30)", "gmres(100)", "lgmres", "dgmres"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrices", nargs="*", metavar="MATRIX", help="files or model problems (all four models)")
    add("--pc", type=names, default=["none"], help="none, ilu or PETSc types, by commas (none)")
    add("--rtol", type=tolerance, default=1e-6, help="true relative residual to reach (1e-6)")
    add("--time-limit", type=seconds, default=20.0, metavar="SECONDS", help="for each run (20)")
    add("--repeat", type=count, default=3, metavar="N", help="report the median of N runs (3)")
    add("--peers", type=names, help=f"KSP types to race ({','.join(_PEERS)})")
    add(
        "--mat-types",
        type=names,
        default=["sell"],
        help="other Mat types to try the best peer with, or 'aij' for no other (sell)",
    )
    add(
        "--cutoff",
        type=seconds,
        default=math.inf,
        metavar="FACTOR",
        help="stop a peer that has taken FACTOR times as long as the best one before it",
    )
    add("--json", type=name, metavar="FILE", help="write the runs, for 'fastgmres plot'")


def run(args: argparse.Namespace) -> int:
    with petsc_session(args.petsc_options) as comm:
        _bench(args, comm)
    return 0


def _bench(args: argparse.Namespace, comm: Any) -> None:
    from petsc4py import PETSc

    from .. import io, native, problems
    from ..bench import race, runs
    from ..io.atomic import replacing
    from ..petsc import assembly
    from .report import dumps
    from .system import load

    def show(text: str) -> None:
        if comm.rank == 0:
            say(text)

    rules = _rules(args)
    pcs = [PETSc.Options().getString("pc_type")] if "pc_type" in PETSc.Options() else args.pc
    if "auto" in pcs:
        raise InputError("--pc auto can't be raced: name a preconditioner for all methods")
    if args.json:
        io.check_output(args.json, comm, vectors=False)
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    show(f"PETSc {petsc}, {comm.size} rank(s), kernel {native.describe()}")

    cases: list[dict[str, Any]] = []
    for spec in args.matrices or _MODELS:
        system = load(spec, comm)
        A = assembly.matrix_from_rows(system.rows, system.n, comm)
        random = problems.random_vector(*A.getOwnershipRange())
        b = assembly.vector_from_rows(random if system.b is None else system.b[:, 0], A)
        facts = {"matrix": spec, "n": system.n, "nnz": system.nnz}
        del system
        for pc in pcs:
            show(f"\n{spec}: n {facts['n']}, nnz {facts['nnz']}, pc {pc}")
            results = race.race(runs.Case(A, b, pc, args.rtol), rules)
            show("\n".join(race.table(results)))
            cases.append(facts | {"pc": pc, "ratio": race.ratio(results), "runs": results})
        A.destroy()
        b.destroy()

    for pc in pcs:
        if ratios := [case["ratio"] for case in cases if case["pc"] == pc and case["ratio"]]:
            mean = statistics.geometric_mean(ratios)
            show(f"\npc {pc}: geometric mean {mean:.2f}, worst {max(ratios):.2f}, of {len(ratios)}")
    report = {"version": FORMAT_VERSION, "petsc": petsc, "ranks": comm.size, "rtol": args.rtol}
    with on_all_ranks(comm):
        if args.json and comm.rank == 0:
            with replacing(args.json) as stream:
                stream.write(dumps(report | {"cases": cases}).encode())


def _rules(args: argparse.Namespace) -> Any:
    from petsc4py import PETSc

    from ..bench import race, runs

    for peer in args.peers or ():
        if not runs.exists(peer):
            raise InputError(f"--peers: this PETSc has no KSP type '{peer}'")
    mat_types = [kind for kind in args.mat_types if kind != "aij"]
    for kind in mat_types:
        probe = PETSc.Mat().create(PETSc.COMM_SELF)
        try:
            probe.setType(kind)
        except PETSc.Error:
            raise InputError(f"--mat-types: this PETSc has no Mat type '{kind}'") from None
        finally:
            probe.destroy()
    peers = args.peers or list(filter(runs.exists, _PEERS))
    return race.Rules(peers, mat_types, args.time_limit, args.cutoff, args.repeat)

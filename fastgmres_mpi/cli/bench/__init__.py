"""Race fastGMRES against PETSc's Krylov methods, or against whole solvers.

Every method gets the same matrix, right-hand side and time limit, and is judged by the residual
recomputed from its x. Times include all set-up. All share one right preconditioner, except with
--whole, where each brings its own.
"""

import argparse
import math
import statistics
from typing import Any

from ...bench.solvers import PEERS
from ...errors import InputError, on_all_ranks
from ..arguments import count, name, names, seconds, tolerance
from ..console import say
from ..session import petsc_session

EXAMPLE = """\
mpiexec -n 2 fastgmres bench recirculating A.mtx --pc none,ilu --json bench.json
mpiexec -n 2 fastgmres bench --whole A.mtx --rhs b.npy
mpiexec -n 2 fastgmres bench A.mtx --solver 'mine=-ksp_type bcgs -pc_type asm'
"""
TAKES_PETSC_OPTIONS = True
FORMAT_VERSION = 1

_MODELS = ["convdiff3d", "recirculating", "helmholtz", "oseen"]
_PEERS = ["bcgs", "idr", "gmres(30)", "gmres(100)", "lgmres", "dgmres"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "matrices",
        nargs="*",
        metavar="MATRIX",
        help="files or model problems (all models but stokes)",
    )
    add(
        "-b",
        "--rhs",
        type=names,
        metavar="FILES",
        help="b for each matrix, by commas (the file's b)",
    )
    add("--whole", action="store_true", help="race whole solvers, each with its preconditioner")
    add(
        "--solver",
        action="append",
        metavar="'[NAME=]OPTIONS'",
        help="a whole solver as PETSc options, in place of the usual peers; may be repeated",
    )
    add(
        "--pc",
        type=names,
        help="none, ilu or PETSc types, by commas (none); with --whole, ours alone (auto)",
    )
    add("--rtol", type=tolerance, default=1e-6, help="true relative residual to reach (1e-6)")
    add("--time-limit", type=seconds, default=20.0, metavar="SECONDS", help="for each run (20)")
    add("--repeat", type=count, default=3, metavar="N", help="report the median of N runs (3)")
    add(
        "--peers",
        type=names,
        help=f"KSP types to race ({','.join(_PEERS)}); with --whole, some of {','.join(PEERS)}",
    )
    add(
        "--mat-types",
        type=names,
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
    args.whole = args.whole or bool(args.solver)
    with petsc_session(args.petsc_options, args.flags) as comm:
        _bench(args, comm)
    return 0


def _bench(args: argparse.Namespace, comm: Any) -> None:
    from petsc4py import PETSc

    from ... import io, native
    from ...io.atomic import replacing
    from ..outputs import alone_on_stdout, refuse_overwriting
    from ..solve.report import dumps
    from . import whole

    matrices = args.matrices or _MODELS
    pcs = list(dict.fromkeys(args.pc or ["auto" if args.whole else "none"]))
    if "pc_type" in PETSc.Options():
        pcs = [PETSc.Options().getString("pc_type")]
    _check_flags(args, matrices, pcs)
    systems = list(zip(matrices, args.rhs or [None] * len(matrices), strict=True))
    field = whole.entrants(args, pcs, comm) if args.whole else _peers_and_mat_types(args)
    inputs = [("MATRIX", path) for path in matrices] + [("--rhs", path) for path in args.rhs or ()]
    with on_all_ranks(comm):
        refuse_overwriting(inputs, [("--json", args.json)], args.petsc_options)
        args.json = alone_on_stdout(args.json)
    if args.json:
        io.check_output(args.json, comm, vectors=False)
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    if comm.rank == 0:
        say(f"PETSc {petsc}, {comm.size} rank(s), kernel {native.describe()}")

    report = {"version": FORMAT_VERSION, "petsc": petsc, "ranks": comm.size, "rtol": args.rtol}
    if args.whole:
        report |= whole.bench(args, systems, field, comm)
    else:
        report["cases"] = _race_methods(systems, pcs, args, field, comm)
    with on_all_ranks(comm):
        if args.json and comm.rank == 0:
            with replacing(args.json) as stream:
                stream.write(dumps(report).encode())


def _check_flags(args: argparse.Namespace, matrices: list[str], pcs: list[str]) -> None:
    if args.rhs and len(args.rhs) != len(matrices):
        raise InputError(
            f"--rhs needs a file for each matrix: {len(matrices)}, not {len(args.rhs)}"
        )
    if args.whole and args.mat_types:
        raise InputError("--mat-types is not for a race of whole solvers")
    if args.solver and args.peers:
        raise InputError("--solver replaces the peers that --peers picks from: give only one")
    if "auto" in pcs and not args.whole:
        raise InputError("--pc auto needs --whole: otherwise all methods share one preconditioner")


def _race_methods(
    systems: list[tuple[str, Any]], pcs: list[str], args: argparse.Namespace, field: Any, comm: Any
) -> list[dict[str, Any]]:
    from ...bench import methods, runs
    from ...bench.rules import Rules, ratio
    from ..cases import load

    peers, mat_types = field
    rules = Rules(args.time_limit, args.repeat, args.cutoff, methods.CONTENDER)

    def show(text: str) -> None:
        if comm.rank == 0:
            say(text)

    cases: list[dict[str, Any]] = []
    for spec, rhs in systems:
        A, b, facts = load(spec, rhs, comm)
        for pc in pcs:
            show(f"\n{spec}: n {facts['n']}, nnz {facts['nnz']}, pc {pc}")
            case = runs.Case(A, b, pc, args.rtol)
            results = methods.compare(case, [runs.Method(runs.OURS)], peers, rules, mat_types)
            show("\n".join(methods.table(results)))
            cases.append(
                facts | {"pc": pc, "ratio": ratio(results[0], results[1:]), "runs": results}
            )
        A.destroy()
        b.destroy()

    for pc in pcs:
        if ratios := [case["ratio"] for case in cases if case["pc"] == pc and case["ratio"]]:
            mean = statistics.geometric_mean(ratios)
            show(f"\npc {pc}: geometric mean {mean:.2f}, worst {max(ratios):.2f}, of {len(ratios)}")
    return cases


def _peers_and_mat_types(args: argparse.Namespace) -> Any:
    from petsc4py import PETSc

    from ...bench import runs

    for peer in args.peers or ():
        if not runs.exists(peer):
            raise InputError(f"--peers: this PETSc has no KSP type '{peer}'")
    mat_types = [kind for kind in args.mat_types or ["sell"] if kind != "aij"]
    for kind in mat_types:
        probe = PETSc.Mat().create(PETSc.COMM_SELF)
        try:
            probe.setType(kind)
        except PETSc.Error:
            raise InputError(f"--mat-types: this PETSc has no Mat type '{kind}'") from None
        finally:
            probe.destroy()
    peers = args.peers or list(filter(runs.exists, _PEERS))
    return [runs.Method(peer) for peer in peers], mat_types

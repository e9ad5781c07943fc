"""Measures the time for each product, fits a cost model to it, and projects to large machines.

    mpiexec -n N python apps/benchmark/scaling.py measure LABEL RUNS.jsonl     (appends)
    python apps/benchmark/scaling.py model RUNS.jsonl

The model of the time for one product, with r rows on each rank, is

    (a + b m) r  +  c  +  QR  +  halo  +  reductions * latency  +  bytes / bandwidth

where m counts the outer vectors read for each product. The replicated QR is timed, and the
network's terms are measured apart from any solve. Only a, b and c are fitted, and only to the
runs whose allreduce took under 20 microseconds, so that the slower networks check the model.
"""

import json
import math
import statistics
import sys
import time
from unittest.mock import patch

import numpy as np
from scipy.optimize import nnls

OURS, PEERS = (
    "fastgmres",
    {"bcgs": (2, 2.0), "pgmres": (1, 1.0)},
)  # products a step, reductions each
SIDES = 45, 64, 128, 256, 400

# The projected machine. An allreduce takes 2 log2(P) hops and moves its message twice.
HOP_SECONDS, BYTES_A_SECOND = 2e-6, 1e9


def median_time(comm, work, repeat=3):
    times = []
    for _ in range(repeat):
        comm.Barrier()
        began = time.perf_counter()
        work()
        times.append(max(comm.allgather(time.perf_counter() - began)))
    return statistics.median(times)


def network(comm):
    if comm.size == 1:
        return {"latency": 0.0, "byte": 0.0, "halo": 0.0}
    small, large = np.zeros((2, 4), "f"), np.zeros((2, 2**15), "f")
    after, before = (comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size

    def each(call):
        return median_time(comm, lambda: [call() for _ in range(200)]) / 200

    latency = each(lambda: comm.Allreduce(*small))
    byte = max(each(lambda: comm.Allreduce(*large)) - latency, 0) / large[0].nbytes
    halo = each(lambda: comm.Sendrecv(large[0, :256], after, 0, large[1, :256], before))
    return {"latency": latency, "byte": byte, "halo": halo}


def time_ours(comm, A, b):
    from fastgmres_mpi import solve
    from fastgmres_mpi.machine.reductions import Reducer
    from fastgmres_mpi.native.qr import GrowingQR

    spent, plain_sum, plain_extend = {"bytes": 0, "qr": 0.0}, Reducer.sum, GrowingQR.extend

    def weighed_sum(*arguments):
        spent["bytes"] += (total := plain_sum(*arguments)).nbytes
        return total

    def timed_extend(*arguments):
        began = time.perf_counter()
        plain_extend(*arguments)
        spent["qr"] += time.perf_counter() - began

    spent["seconds"] = median_time(comm, lambda: solve(A, b, pc="none"))
    with patch.object(Reducer, "sum", weighed_sum), patch.object(GrowingQR, "extend", timed_extend):
        result = solve(A, b, pc="none")
    spent |= {"reductions": result.reductions, "m": result.outer_iterations**2 / 2}
    return {name: total / result.matvecs for name, total in spent.items()}


def time_peer(comm, A, b, name):
    from petsc4py import PETSc

    ksp, x = PETSc.KSP().create(comm), b.duplicate()
    ksp.setOperators(A)
    ksp.setType(name)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-30, divtol=1e30, max_it=150)
    seconds = median_time(comm, lambda: ksp.solve(b, x))
    products = ksp.getIterationNumber() * PEERS[name][0]
    ksp.destroy()
    return {
        "seconds": seconds / products,
        "reductions": PEERS[name][1],
        "bytes": 0,
        "m": 0,
        "qr": 0,
    }


def measure(label, path):
    from mpi4py import MPI

    from fastgmres_mpi import problems
    from fastgmres_mpi.petsc import assembly

    comm = MPI.COMM_WORLD
    net = network(comm)
    for side in SIDES:
        system = problems.build(f"recirculating:{side}", comm)
        A = assembly.matrix_from_rows(system.rows, system.n, comm)
        b = assembly.vector_from_rows(problems.random_vector(*A.getOwnershipRange()), A)
        runs = {OURS: time_ours(comm, A, b)} | {name: time_peer(comm, A, b, name) for name in PEERS}
        where = {"label": label, "ranks": comm.size, "rows": system.n / comm.size, **net}
        if comm.rank == 0:
            with open(path, "a") as file:
                file.writelines(
                    json.dumps({"method": m, **where, **run}) + "\n" for m, run in runs.items()
                )


def features(run):
    return np.array([run["rows"], run["rows"] * run["m"], 1.0])


def terms(run, fit):
    stream, outer, fixed = fit * features(run)
    reducing = run["reductions"] * run["latency"]
    if run["method"] == "pgmres":  # it hides its reduction behind a product
        reducing = max(reducing - stream / 3, 0)
    return {
        "rows": stream + outer,
        "QR": run["qr"],
        "fixed": fixed,
        "halo": run["halo"],
        "latency": reducing,
        "bytes": run["bytes"] * run["byte"],
    }


def model(path):
    with open(path) as file:
        runs = [json.loads(line) for line in file]
    methods, fits = [OURS, *PEERS], {}
    for method in methods:
        fast = [run for run in runs if run["method"] == method and run["latency"] < 20e-6]
        relative = [features(run) / run["seconds"] for run in fast]
        known = [sum(terms(run, np.zeros(3)).values()) / run["seconds"] for run in fast]
        fits[method] = nnls(np.array(relative), 1 - np.array(known))[0]
        print(f"{method}: a, b, c =", ", ".join(f"{1e9 * c:.3g}" for c in fits[method]), "ns")

    print("\nMeasured (modelled) microseconds a product\n")
    print("| Run | Allreduce | Rows a rank |", " | ".join(methods), "|")
    for at in range(0, len(runs), len(methods)):
        first, cells = runs[at], []
        for run in runs[at : at + len(methods)]:
            modelled = sum(terms(run, fits[run["method"]]).values())
            cells.append(f"{1e6 * run['seconds']:.0f} ({1e6 * modelled:.0f})")
        where = f"| {first['label']} | {1e6 * first['latency']:.0f} | {first['rows']:.0f} |"
        print(where, " | ".join(cells), "|")

    print("\nProjected microseconds a product\n")
    print("| Ranks | Rows a rank |", " | ".join(methods), "| Of ours |")
    latest = {(run["method"], run["rows"]): run for run in runs if run["ranks"] > 1}
    sizes = sorted({rows for _, rows in latest})
    for ranks in (1000, 100_000):
        latency = 2 * math.log2(ranks) * HOP_SECONDS
        machine = {"latency": latency, "byte": 2 / BYTES_A_SECOND, "halo": 2 * HOP_SECONDS}
        for rows in sizes[::2]:
            parts = [terms(latest[method, rows] | machine, fits[method]) for method in methods]
            totals = " | ".join(f"{1e6 * sum(part.values()):.0f}" for part in parts)
            ours = ", ".join(f"{name} {1e6 * t:.1f}" for name, t in parts[0].items())
            print(f"| {ranks} | {rows:.0f} | {totals} | {ours} |")


if __name__ == "__main__":
    commands = {("measure", 4): measure, ("model", 3): model}
    if len(sys.argv) < 2 or (sys.argv[1], len(sys.argv)) not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1], len(sys.argv)](*sys.argv[2:])

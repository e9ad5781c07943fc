"""Time the loading of Matrix Market files against SciPy's mmread, and see how it scales.

    FASTGMRES_STACK=pypi ./run exec python apps/benchmark/load_time.py

Every load is a new process, timed from after its imports, with the file in the page cache. The
two readers take turns and the best time of each counts. mmread uses all cores and stops at COO
form; ours ends with validated, balanced CSR rows on each rank. Memory is the growth of the peak
resident size, summed over the ranks.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

PER_ROW = 10


def write_matrix(path: Path, entries: int, order: str) -> None:
    """A band of random entries with all their digits, in the given order in the file."""
    rng = np.random.default_rng(0)
    n = entries // PER_ROW
    offsets = rng.choice(np.arange(-n // 50, n // 50), PER_ROW, replace=False)
    rows = np.repeat(np.arange(n), PER_ROW)
    columns = (rows + np.tile(offsets, n)) % n
    keys = {"columns": columns * n + rows, "rows": rows * n + columns}
    sequence = np.argsort(keys[order]) if order in keys else rng.permutation(len(rows))
    parts = (rng.standard_normal(len(rows)), (rows[sequence], columns[sequence]))
    scipy.io.mmwrite(path, scipy.sparse.coo_matrix(parts, (n, n)), symmetry="general")


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def load_ours(path: str) -> None:
    from mpi4py import MPI

    from fastgmres_mpi.io import read_system

    comm = MPI.COMM_WORLD
    before = peak_bytes()
    comm.Barrier()
    start = time.perf_counter()
    system = read_system(path, comm)
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    memory = comm.allreduce(peak_bytes() - before)
    if comm.rank == 0:
        print(json.dumps({"seconds": seconds, "nnz": system.nnz, "memory": memory}))


def load_scipy(path: str) -> None:
    start = time.perf_counter()
    matrix = scipy.io.mmread(path)
    print(json.dumps({"seconds": time.perf_counter() - start, "nnz": matrix.nnz}))


def measure(path: Path, ranks: int, repeats: int) -> tuple[dict, dict]:
    """The best runs of our reader and of SciPy's."""
    script = [sys.executable, __file__, "--load"]
    commands = (
        ["mpiexec", "-n", str(ranks), *script, "ours", str(path)],
        [*script, "scipy", str(path)],
    )
    rounds = [[json.loads(subprocess.check_output(c)) for c in commands] for _ in range(repeats)]
    ours, theirs = (min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True))
    if ours["nnz"] != theirs["nnz"]:
        sys.exit(f"the readers disagree: {ours['nnz']} and {theirs['nnz']} entries")
    return ours, theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--entries", type=int, nargs="+", default=[2_500_000, 5_000_000, 10**7])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--order",
        choices=("columns", "rows", "random"),
        default="columns",
        help="of the entries in the file (default: columns, as in the SuiteSparse collection)",
    )
    parser.add_argument("--load", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.load:
        {"ours": load_ours, "scipy": load_scipy}[args.load[0]](args.load[1])
        return

    print(f"SciPy {scipy.__version__}, {args.ranks} ranks, order: {args.order}")
    print("   entries  file MB  ours s  mmread s  ratio  ns/entry  bytes/entry")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mtx")
        for entries in args.entries:
            write_matrix(path, entries, args.order)
            ours, theirs = measure(path, args.ranks, args.repeats)
            seconds = ours["seconds"]
            print(
                f"{entries:10} {path.stat().st_size / 1e6:8.0f} {seconds:7.2f} "
                f"{theirs['seconds']:9.2f} {seconds / theirs['seconds']:6.2f} "
                f"{1e9 * seconds / entries:9.0f} {ours['memory'] / entries:12.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

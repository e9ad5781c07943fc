"""Rerun the experiments of Güttel and Pearson, arXiv 2506.18408, on any number of ranks.

Writes FOLDER/paper-results.md and FOLDER/figures/paper-*.png. Experiments 3 to 5 run on the model
problems and on each MATRIX. ILU is global on one rank, as in the paper, and by blocks on several.
"""

import argparse
import math
import os
import sys
import traceback
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # BLAS reads it as NumPy loads

from mpi4py import MPI

from fastgmres_mpi import InputError

WORLD = MPI.COMM_WORLD
MODELS = ["convdiff3d:32", "recirculating:128", "helmholtz:100", "oseen:64"]
QUICK_MODELS = ["recirculating:36"]


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> None:
        raise InputError(message)

    def print_help(self) -> None:
        if WORLD.rank == 0:
            super().print_help()


def seconds(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def parse() -> argparse.Namespace:
    parser = Parser(prog="mpiexec -n 2 python apps/paper", description=__doc__)
    add = parser.add_argument
    add("matrices", nargs="*", metavar="MATRIX", help="any file that `fastgmres solve` reads")
    add("--out", type=Path, default="paper-results", metavar="FOLDER", help="default: %(default)s")
    add("--only", type=int, nargs="+", choices=range(1, 6), help="the experiments to run")
    add("--models", nargs="*", metavar="NAME:SIZE", help=f"none, or others than {' '.join(MODELS)}")
    add(
        "--time-limit",
        type=seconds,
        metavar="SECONDS",
        help="for each solve of experiments 3 to 5; default: one for each 100,000 nonzeros, "
        "from 3 up to the paper's 300",
    )
    add("--quick", action="store_true", help="tiny problems: tests the program, not the paper")
    return parser.parse_args()


def main() -> None:
    args = parse()
    try:
        import comparisons
        import illustrations
        import runs
        from page import Page
    except ModuleNotFoundError as error:
        raise InputError(f"{error}; `./run exec` has all that this program needs") from None

    chosen = sorted(set(args.only or range(1, 6)))
    models = args.models if args.models is not None else QUICK_MODELS if args.quick else MODELS
    specs = dict.fromkeys(models + args.matrices)
    if chosen[-1] >= 3 and not specs:
        raise InputError("experiments 3 to 5 need a model problem or a matrix file")
    problems = [runs.read(spec, args.time_limit) for spec in specs] if chosen[-1] >= 3 else []
    page = Page(args.out, problems)
    experiments = {
        1: lambda: illustrations.bounds(page, args.quick),
        2: lambda: illustrations.deflation(page, args.quick),
        3: lambda: comparisons.outer_methods(page, problems),
        4: lambda: comparisons.truncation(page, problems),
        5: lambda: comparisons.classical_solvers(page, problems),
    }
    runs.warm_up()
    for number in chosen:
        runs.say(f"Experiment {number}")
        experiments[number]()
        page.save()
    runs.say(f"Wrote {page.path}")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:  # raised on all ranks together
        if WORLD.rank == 0:
            print(f"paper: {error}", file=sys.stderr, flush=True)
        WORLD.Barrier()
        sys.exit(2)
    except Exception:
        traceback.print_exc()
        WORLD.Abort(1)

"""Records every method on every system, fits `auto` to the records, and replays it on them."""

import argparse
import sys
from pathlib import Path

import numpy as np
from choice import fitting, measure, recording, records, regret, systems, unit_costs
from petsc4py import PETSc

WORK = Path(__file__).parents[2] / "build/benchmark"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    record = commands.add_parser("record", help="run every method on each system, on 2 ranks")
    record.add_argument("names", nargs="*", metavar="SYSTEM", help="(all for this scalar type)")
    record.add_argument("--facts", action="store_true", help="renew the facts, and run nothing")
    record.add_argument("--work", type=Path, default=WORK, help="the folder for the systems")
    record.add_argument("--collection", type=Path, help="a folder for the SuiteSparse matrices")
    commands.add_parser("fit", help="write the coefficients of the model from the records")
    commands.add_parser("costs", help="print the unit costs that the records show")
    replay = commands.add_parser("replay", help="print the regret of `auto` on each record")
    replay.add_argument("--verbose", action="store_true", help="show where the time went")
    replay.add_argument("--most", type=float, default=np.inf, help="fail above this mean regret")
    job = commands.add_parser("measure", help="the MPI job that `record` starts for each system")
    job.add_argument("source")
    job.add_argument("--facts", action="store_true")
    return parser.parse_args()


def main(args: argparse.Namespace) -> int:
    known = list(records.load().values())
    if args.command == "measure":
        measure.main(args.source, args.facts)
    elif args.command == "record":
        names = args.names or systems.names(np.issubdtype(PETSc.ScalarType, np.complexfloating))
        recording.record(names, args.work, args.collection or args.work / "collection", args.facts)
    elif args.command == "fit":
        fitting.write(fitting.fit(known))
    elif args.command == "costs":
        unit_costs.report(known)
    else:
        return int(regret.report(known, args.verbose) > args.most)
    return 0


if __name__ == "__main__":
    sys.exit(main(arguments()))

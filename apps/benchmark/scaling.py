"""Measures weak and strong scaling under a virtual clock, on a machine with few cores.

    python apps/benchmark/scaling.py run RUNS.jsonl --ranks 1 8 64 --each 27000     (appends)
    python apps/benchmark/scaling.py run RUNS.jsonl --ranks 1 8 64 --total 1000000
    python apps/benchmark/scaling.py show RUNS.jsonl [--picture FILE]

It needs mpicc, and a PETSc with hypre. On a real cluster, run `scaling_case.py` under its launcher.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

HERE = Path(__file__).parent


def launch(ranks, arguments, hop=2e-6):
    """Run `scaling_case.py` under the clock, and return its records."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "virtual_clock.so"
        build = ["mpicc", "-O2", "-shared", "-fPIC", HERE / "virtual_clock.c", "-lm", "-o", library]
        subprocess.run(build, check=True)
        command = ["mpiexec", "-n", str(ranks), "--bind-to", "none", "env"]
        command += [f"LD_PRELOAD={library}", f"VIRTUAL_CLOCK_HOP={hop}"]
        command += [sys.executable, "-m", "mpi4py", HERE / "scaling_case.py", *arguments]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [json.loads(line) for line in output.splitlines()]


def run(args, rest):
    kind, size = ("weak", args.each) if args.each else ("strong", args.total)
    for ranks in args.ranks:
        rows = size * ranks if args.each else size
        records = launch(ranks, [str(rows), *rest], args.hop)
        with open(args.runs, "a") as runs:
            for record in records:
                print(json.dumps({"scaling": f"{kind}, {size:,} rows"} | record), file=runs)


def show(args, _):
    panels = defaultdict(lambda: defaultdict(dict))
    for record in map(json.loads, Path(args.runs).read_text().splitlines()):
        title = f"{record['problem']}: {record['scaling']}"
        panels[title][record["solver"]][record["ranks"]] = record
    for title, curves in panels.items():
        print(f"\n| {title} | " + " | ".join(curves) + " |\n" + "| --- " * (len(curves) + 1) + "|")
        for ranks in sorted(set().union(*curves.values())):
            cells = (cell(curve.get(ranks)) for curve in curves.values())
            print(f"| {ranks} | " + " | ".join(cells) + " |")
    if args.picture:
        draw(panels, args.picture)


def cell(record):
    if not (record and record["converged"]):
        return "failed" if record else ""
    return f"{record['seconds']:.3f} ({record['iterations']})"


def draw(panels, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(panels), 3.4), layout="constrained")
    for k, (title, curves) in enumerate(panels.items()):
        axes = figure.add_subplot(1, len(panels), k + 1)
        for solver, curve in curves.items():
            points = sorted((ranks, r["seconds"]) for ranks, r in curve.items() if r["converged"])
            axes.loglog(*zip(*points, strict=True), "o-", label=solver)
        ticks = sorted(set().union(*curves.values()))
        axes.set(title=title, xlabel="ranks, on a simulated network", ylabel="seconds")
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    runner = commands.add_parser("run", help="further arguments go to scaling_case.py")
    runner.add_argument("--ranks", type=int, nargs="+", required=True)
    runner.add_argument("--hop", type=float, default=2e-6, help="the latency, in seconds")
    sizes = runner.add_mutually_exclusive_group(required=True)
    sizes.add_argument("--each", type=int, help="rows on each rank, for weak scaling")
    sizes.add_argument("--total", type=int, help="rows in all, for strong scaling")
    shower = commands.add_parser("show")
    shower.add_argument("--picture")
    for command, action in ((runner, run), (shower, show)):
        command.add_argument("runs")
        command.set_defaults(action=action)
    args, rest = parser.parse_known_args()
    args.action(args, rest)

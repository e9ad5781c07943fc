"""Generates the benchmark systems, runs the races, and writes the manual's tables and pictures.

    ./run benchmark [--quick] [SECTION...]

It starts its own MPI jobs, so it runs without mpiexec. Nothing else should run on the machine.
"""

import argparse
import re
import shutil
import signal
import sys
from contextlib import closing, suppress
from pathlib import Path

try:
    import pages
    import pictures
    from job import JobError
    from matrices import Unavailable
    from races import Referee
    from sections import NOT_QUICK, SECTIONS
except ModuleNotFoundError as error:
    sys.exit(f"benchmark: {error}; use ./run benchmark, or pip install '.[benchmark]'")

ROOT = Path(__file__).parents[2]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"some of {', '.join(SECTIONS)} (all)")
    add(
        "--quick",
        action="store_true",
        help="small systems, into a copy of the pages",
    )
    add("--resume", action="store_true", help="keep the results of races that have already run")
    add(
        "--work",
        type=Path,
        default=ROOT / "build/benchmark",
        help="the folder for systems and logs",
    )
    add("--collection", type=Path, help="a folder that has, or is to get, the SuiteSparse matrices")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(sorted(unknown))}; there are {', '.join(SECTIONS)}")
    return args


def processor() -> str:
    with suppress(OSError, TypeError):
        return re.search("model name.*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return "an unknown processor"


def main(args: argparse.Namespace) -> int:
    out, skipped = args.work / "quick" if args.quick else ROOT, []
    failed = False
    args.work.mkdir(parents=True, exist_ok=True)
    if args.quick:
        shutil.copytree(ROOT / "docs", out / "docs", dirs_exist_ok=True)
        shutil.copy(ROOT / "README.md", out)
    names = args.sections or [name for name in SECTIONS if not (args.quick and name in NOT_QUICK)]
    collection = args.collection or args.work / "collection"
    with closing(Referee(args.work, collection, args.quick, args.resume)) as referee:
        for name in names:
            try:
                report = SECTIONS[name](referee)
            except (JobError, OSError) as error:
                is_missing = isinstance(error, Unavailable)
                outcome = "was skipped" if is_missing else "failed"
                skipped.append(f"benchmark: the section '{name}' {outcome}: {error}")
                failed |= not is_missing
                continue
            caption = f"Measured on {processor()}, with {referee.stack}."
            pages.replace(out, name, f"{report.text}\n\n{caption}")
            pages.summarise(out, report.kinds)
            if report.panels:
                pictures.draw(report.panels, report.against, out / f"docs/figures/{name}.png")
            print(f"\n{report.text}\n", flush=True)
    print(*skipped, f"The pages are in {out}.", sep="\n", file=sys.stderr)
    return failed


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the ranks are ended
    try:
        sys.exit(main(arguments()))
    except KeyboardInterrupt:
        sys.exit("benchmark: interrupted; --resume goes on from here")

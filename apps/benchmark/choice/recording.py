"""Makes the records. Each system gets an MPI job of its own, as a method may take hours."""

import json
import os
import subprocess
import sys
from pathlib import Path

from . import records, systems
from .records import Record

_RANKS, _MOST_SECONDS = 2, 150
_COMMAND = Path(__file__).parents[1] / "choose.py"


def record(names: list[str], work: Path, collection: Path, only_facts: bool) -> None:
    """The file is written after each system. One that can't be made keeps its old record."""
    for name in names:
        try:
            found = _measured(systems.provide(name, work / "systems", collection), only_facts)
        except OSError as error:
            print(f"{name} is skipped: {error}", flush=True)
            continue
        known = records.load()
        head = {"version": records.VERSION, "name": name, "program": systems.program_of(name)}
        known[name] = known.get(name, {}) | head | found
        records.save(known)
        print(name, _summary(known[name]), flush=True)


def _measured(source: str, only_facts: bool) -> Record:
    """A job that is ended keeps the methods that it has finished."""
    words = ["timeout", str(_MOST_SECONDS), "mpiexec", "-n", str(_RANKS), sys.executable]
    words += ["-m", "mpi4py", str(_COMMAND), "measure", source, *["--facts"] * only_facts]
    # MPI has added to this process's own environment what would make mpiexec refuse to start.
    pipes = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    done = subprocess.run(words, env=os.environ, **pipes)
    found: Record = {}
    for line in done.stdout.splitlines():
        if line.startswith('["'):
            part, name, value = json.loads(line)
            found.setdefault(part, {})[name] = value
    if done.stderr.count("Traceback") or ("facts" if only_facts else "runs") not in found:
        raise OSError(done.stderr[-1000:] or "its job ran out of time")
    return found if only_facts else {"analyses": {}} | found


def _summary(record: Record) -> str:
    runs = record.get("runs", {}).items()
    solved = {name: run["seconds"] for name, run in runs if run["ending"] == "converged"}
    return ", ".join(f"{name} {solved[name]:.3f} s" for name in sorted(solved, key=solved.get))

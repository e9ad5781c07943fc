"""The file of records, which has a line of JSON for each system."""

import json
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

from fastgmres_mpi.facts.statistics import Statistics

FILE = Path(__file__).with_name("records.jsonl")
VERSION = 1
ITERATIVE = "multilevel", "ilu", "schur", "block_ilu", "cpr", "jacobi", "none"
FACTS = (
    *("n", "nnz", "ranks", "zeros", "dense", "symmetric", "structurally_unsymmetric"),
    *("indefinite", "dimension", "solid", "has_nodes", "mixed_type"),
    *("may_be_coupled", "has_second_field"),
)
"""The properties of `Facts` that the proposals read, besides its `statistics`."""

Record = dict[str, Any]


def load(path: Path = FILE) -> dict[str, Record]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {record["name"]: record for record in map(json.loads, lines)}


def save(records: dict[str, Record], path: Path = FILE) -> None:
    lines = (json.dumps(_rounded(record), separators=(",", ":")) for record in records.values())
    path.write_text("".join(f"{line}\n" for line in lines))


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.3g}") if isinstance(value, float) else value


def facts_of(record: Record) -> SimpleNamespace:
    """Return a stand-in for the `Facts` of an assembled matrix without hints."""
    plain = dict.fromkeys(("readable", "sparse", "finite"), True)
    plain |= dict.fromkeys(("curl_curl", "has_modes"), False)
    found = record["facts"] | {"statistics": Statistics(**record["facts"]["statistics"])}
    return SimpleNamespace(comm=MPI.COMM_SELF, **plain, **found)

"""Reads a recipe from a JSON file."""

import json
from pathlib import Path
from typing import Any

from ..errors import InputError, on_all_ranks
from ..precond.base import Recipe
from .building import checked


def read(path: str, comm: Any) -> Recipe:
    """Collective. Rank 0 reads the file, which may also be the report of a solve."""
    recipe = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            recipe = _load(path)
    return comm.bcast(recipe)


def _load(path: str) -> Recipe:
    try:
        content = json.loads(Path(path).read_bytes())
        is_report = isinstance(content, dict) and "type" not in content and "recipe" in content
        return checked(content["recipe"] if is_report else content)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: a recipe must be JSON, and this is not: {error}") from None

"""Choose among the named arrays of a MATLAB file, an .npz or an archive."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..contents import VECTOR_HINTS, Contents, Entries, Request, Table
from ..source import Source
from . import labels, triplets

_USUAL_NAMES = {"A": ("A",), "any": ("A",), "b": ("b", "rhs", "RHS"), "x0": ("x0", "X0", "guess")}
_USUAL_NAMES |= {name: (name,) for name in (*VECTOR_HINTS, "gradient")}
_SOLUTION = re.compile(r"x|u|sol(ution|n)?|[xu]_?(exact|true|ref|sol\w*|star|0)", re.I)
_LISTED = 12


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], Entries]

    @staticmethod
    def of(entries: Entries) -> "Variable":
        return Variable(entries.shape, lambda: entries)


def choose(source: Source, variables: dict[str, Variable], request: Request) -> Contents:
    """The array that was asked for, and for a matrix the b and x0 that stand beside it."""
    notes: list[str] = []
    if not request.vectors and request.variable in (None, "A"):
        variables = _with_triplets_joined(source, variables, notes)
    name = _name(source, variables, request)
    contents = Contents(variables[name].load(), notes=notes)
    if len(variables) > 1 and request.variable is None and _leaf(name) != "A":
        contents.notes.append(f"using the variable {name}")
    if request.variable is None and not request.is_extra:
        contents.notes += _other_matrices(variables, name)
    if request.is_extra or _leaf(name) in _USUAL_NAMES["b"] + _USUAL_NAMES["x0"]:
        return contents
    for role, length in zip(("b", "x0"), contents.main.shape, strict=True):
        siblings = (name.removesuffix(_leaf(name)) + leaf for leaf in _USUAL_NAMES[role])
        if (sibling := next((s for s in siblings if s in variables), None)) is None:
            continue
        shape = variables[sibling].shape
        if 0 in shape:
            continue
        if shape[:1] == (length,) or shape == (1, length):
            setattr(contents, role, variables[sibling].load())
            continue
        mismatch = f"{_describe(sibling, shape)} doesn't fit {_describe(name, contents.main.shape)}"
        if request.variable is None:
            raise source.error(f"sizes disagree: {mismatch}. --variable {name} leaves it out")
        contents.notes.append(f"{mismatch}, and is left out")
    if contents.b is None:
        find_b(contents, name, {k: v for k, v in variables.items() if k != name})
    return contents


def _other_matrices(variables: dict[str, Variable], chosen: str) -> list[str]:
    squares = {
        name: variable.shape
        for name, variable in variables.items()
        if name != chosen
        and len(variable.shape) == 2
        and min(variable.shape) == max(variable.shape) > 1
    }
    return [f"not used: {_listing(squares)}; --variable names another matrix"] if squares else []


def _with_triplets_joined(
    source: Source, variables: dict[str, Variable], notes: list[str]
) -> dict[str, Variable]:
    """In a file with no matrix, three vectors such as i, j and v are one."""
    names = triplets.among(list(variables))
    if any(len(v.shape) > 1 and min(v.shape) > 1 for v in variables.values()) or not names:
        return variables
    parts = [variables[name].load() for name in names]
    if not all(part.dense and part.shape == parts[0].shape and all(part.shape) for part in parts):
        return variables
    array = np.column_stack([part.pieces[0].values for part in parts])
    entries = triplets.entries(source, Table(array, [["i"], ["j"], ["v"]], [], notes), True)
    rest = {name: variable for name, variable in variables.items() if name not in names}
    return rest | {"A": Variable.of(entries)} if entries else variables


def find_b(contents: Contents, matrix: str, others: dict[str, Variable]) -> None:
    """Among arrays of unusual names. One that is the only likely b is taken; else all are told."""
    n = contents.main.shape[0]
    shapes = {
        name: variable.shape
        for name, variable in others.items()
        if max(variable.shape, default=0) > 1 and variable.shape != (n, n)
        if _leaf(name) not in _USUAL_NAMES["x0"]
    }
    beside = [name for name in shapes if name.rpartition(".")[0] == matrix.rpartition(".")[0]]
    vectors = [name for name in beside if shapes[name] in ((n,), (n, 1), (1, n))]
    fitting = [name for name in beside if name in vectors or shapes[name][0] == n]
    named = [name for name in fitting if _leaf(name).lower() in _USUAL_NAMES["b"]]
    unlikely = (_SOLUTION.fullmatch, labels.is_label)
    likely = named or [k for k in vectors if not any(is_one(_leaf(k)) for is_one in unlikely)]
    if len(likely) == 1:
        contents.b = others[likely[0]].load()
        contents.notes.append(f"using {_describe(likely[0], shapes[likely[0]])} as b")
    elif shapes:
        contents.passed_over = advice(_listing(shapes))


def advice(listing: str) -> str:
    return (
        f"it also holds {listing}. To use one as b, run "
        "'fastgmres convert FILE b.npy --variable NAME' and give --rhs b.npy"
    )


def _listing(shapes: Mapping[str, tuple[int, ...]]) -> str:
    shown = [_describe(*pair) for pair in list(shapes.items())[:_LISTED]]
    return ", ".join(shown + ["..."] * (len(shapes) > _LISTED))


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _describe(name: str, shape: tuple[int, ...]) -> str:
    return f"{name if name.isprintable() else repr(name)} ({' x '.join(map(str, shape or (1,)))})"


def _name(source: Source, variables: dict[str, Variable], request: Request) -> str:
    if not variables:
        raise source.error("it holds no numeric array: not a matrix or vector")
    shapes = {name: variable.shape for name, variable in variables.items()}
    listing = _listing(shapes)
    if request.variable is not None:
        if request.variable in variables:
            return request.variable
        found = [name for name in variables if _leaf(name) == request.variable]
        if len(found) != 1:
            raise source.error(f"no variable {request.variable!r}. It holds {listing}")
        return found[0]

    usual = [name for name in variables if _leaf(name) in _USUAL_NAMES[request.role]]
    arrays = [name for name, shape in shapes.items() if max(shape, default=0) > 1]
    matrices = [name for name in arrays if len(shapes[name]) == 2 and min(shapes[name]) > 1]
    squares = [name for name in matrices if shapes[name][0] == shapes[name][1]]
    if request.is_extra:
        # A system's b must not be taken for its x0 or for a hint, nor the other way round.
        other = {k for role, names in _USUAL_NAMES.items() if role != request.role for k in names}
        likely = [name for name in arrays if name not in squares and _leaf(name) not in other]
        usual = usual or [k for k in likely if _leaf(k).lower() in _USUAL_NAMES[request.role]]
    else:
        likely = squares or matrices or arrays
    found = usual or likely or list(variables)
    if len(found) == 1:
        return found[0]
    if request.is_extra:
        raise source.error(
            f"can't tell which variable is {request.role}: it holds {listing}. Call it "
            f"{request.role}, or extract it with 'fastgmres convert FILE v.npy --variable NAME'"
        )
    raise source.error(f"several variables: {listing}. Name one with --variable")

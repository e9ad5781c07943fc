"""Checks a recipe, and builds it. Nothing here communicates."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ..errors import InputError
from ..precond.base import Maker, Preconditioner, Recipe
from .parameters import PART, PARTS
from .types import TYPES, Type

VERSION = 1
_DEEPEST = 50


def build(recipe: Mapping[str, Any], prefix: str | None = None) -> Preconditioner:
    """Return it, not yet set up. Its root may read the PETSc options that have the prefix."""
    make = _maker(recipe, "recipe", 0)
    return make(prefix=prefix) if TYPES[recipe["type"]].reads_options else make()


def checked(recipe: Any) -> Recipe:
    """Return a user's recipe in plain types and without its version, or raise InputError."""
    build(recipe)
    return _plain(recipe)


def versioned(recipe: Recipe) -> Recipe:
    return {"version": VERSION} | recipe


def name_of(recipe: Recipe) -> str:
    """Return the name of its method, as `--pc`, a result and a checkpoint spell it."""
    kind = recipe["type"]
    if kind == "reordered":
        return name_of(recipe["solver"])
    return recipe["pc"] if kind == "petsc" else TYPES[kind].name or kind


def _maker(recipe: Any, where: str, depth: int) -> partial[Preconditioner]:
    """`where` is the path to this part, for messages."""
    if depth > _DEEPEST:
        raise InputError(f"the recipe is more than {_DEEPEST} parts deep, or contains itself")
    version = PART.checked(recipe, where).get("version", VERSION)
    if version != VERSION or isinstance(version, bool):
        raise InputError(f"{where} has the version {version!r}, but we read only {VERSION}")
    kind = _type_of(recipe, where)
    given = {name: value for name, value in recipe.items() if name not in ("type", "version")}
    _check_names(given, kind, f"{where} ({recipe['type']})")
    arguments: dict[str, Any] = {}
    for name, value in given.items():
        parameter, path = kind.parameters[name], f"{where}.{name}"
        value = parameter.checked(value, path)
        if parameter is PART:
            value = _maker(value, path, depth + 1)
        elif parameter is PARTS:
            value = [_maker(part, f"{path}[{k}]", depth + 1) for k, part in enumerate(value)]
        arguments[name] = value
    make = partial(kind.make, **arguments)
    _try(make, where)
    return make


def _type_of(recipe: Mapping[str, Any], where: str) -> Type:
    name = recipe.get("type")
    if isinstance(name, str) and name in TYPES:
        return TYPES[name]
    fault = "has no type" if name is None else f"has the unknown type {name!r}"
    raise InputError(
        f"{where} {fault}; there are {', '.join(TYPES)}, and a PC of PETSc's is written "
        '{"type": "petsc", "pc": NAME}'
    )


def _check_names(given: Mapping[str, Any], kind: Type, where: str) -> None:
    for name in given:
        if name not in kind.parameters:
            known = ", ".join(kind.parameters) or "none"
            raise InputError(f"{where} has no parameter {name!r}; it has {known}")
    for name in kind.required:
        if name not in given:
            raise InputError(f"{where} needs the parameter {name!r}")


def _try(make: Maker, where: str) -> None:
    """Some parameters are right one by one, and wrong together."""
    try:
        make()
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _plain(recipe: Mapping[str, Any]) -> Recipe:
    kind = TYPES[recipe["type"]]
    plain = {"type": recipe["type"]}
    for name, parameter in kind.parameters.items():
        if name not in recipe:
            continue
        value = parameter.convert(recipe[name])
        if parameter is PART:
            value = _plain(value)
        elif parameter is PARTS:
            value = [_plain(part) for part in value]
        plain[name] = value
    return plain

"""What a user may tell `auto`: a recipe in place of a choice, or methods to leave out."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ..errors import InputError
from ..precond.base import Recipe
from .methods import FAMILIES, METHODS


class Settings(NamedTuple):
    recipe: Recipe | None = None
    exclude: frozenset[str] = frozenset()
    """Keys of `METHODS`."""
    only_direct: bool = False
    prefix: str | None = None
    """Of the PETSc options that its preconditioners may read."""

    def allows(self, method: str) -> bool:
        return not self.only_direct or FAMILIES.get(method, method) == "direct"

    def checked(self) -> "Settings":
        if self.recipe and self.exclude:
            raise InputError("exclude can't go with a recipe, which leaves nothing to choose")
        if all(method in self.exclude for method in METHODS if self.allows(method)):
            raise InputError("exclude has left no method to choose")
        return self


def excluded(names: Any, label: str = "exclude") -> frozenset[str]:
    """Return the methods that a list of names, or a text of them with commas, stands for."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if not isinstance(names, Iterable | None):
        raise InputError(f"{label} must be a list of names, not {names!r}")
    methods: set[str] = set()
    for name in () if names is None else names:
        meant = {method for method in METHODS if name in (method, FAMILIES.get(method, method))}
        if not meant:
            known = ", ".join(dict.fromkeys([*METHODS, *FAMILIES.values()]))
            raise InputError(f"{label} names {name!r}, which is no method; there are {known}")
        methods |= meant
    return frozenset(methods)

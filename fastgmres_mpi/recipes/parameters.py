"""The kinds of value that a recipe's parameters take. Each checks one, and converts it."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from ..errors import InputError
from ..fields.roles import Role

_ROLES = tuple(role.name.lower() for role in Role)


class Parameter(NamedTuple):
    allowed: str
    """In words that follow "must be"."""
    accepts: Callable[[Any], bool]
    convert: Callable[[Any], Any] = lambda value: value

    def checked(self, value: Any, where: str) -> Any:
        if not self.accepts(value):
            raise InputError(f"{where} must be {self.allowed}, not {value!r}")
        return self.convert(value)


def one_of(*choices: str) -> Parameter:
    return Parameter("one of " + ", ".join(choices), lambda value: value in choices)


def whole_number(least: int, most: int = 2**31 - 1) -> Parameter:
    def accepts(value: Any) -> bool:
        return _is_number(value) and value % 1 == 0 and least <= value <= most

    return Parameter(f"a whole number from {least} to {most}", accepts, int)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _is_field(value: Any) -> bool:
    is_number = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0
    return is_number or (isinstance(value, str) and value in _ROLES)


def _are_groups(value: Any) -> bool:
    return _is_list(value) and all(_is_list(each) and all(map(_is_field, each)) for each in value)


def _groups(value: Any) -> list[list[int | str]]:
    return [[field if isinstance(field, str) else int(field) for field in each] for each in value]


def _are_options(value: Any) -> bool:
    if not isinstance(value, Mapping):
        return False
    names = all(isinstance(name, str) and re.fullmatch(r"-?[A-Za-z]\w*", name) for name in value)
    return names and all(isinstance(each, str | int | float | None) for each in value.values())


def _options(value: Mapping) -> dict[str, Any]:
    return {name.removeprefix("-"): each for name, each in value.items()}


FLAG = Parameter("true or false", lambda value: isinstance(value, bool))
NUMBER = Parameter("a finite number", _is_number, float)
NAME = Parameter("a name", lambda value: isinstance(value, str) and bool(value))
GROUPS = Parameter(
    f"a list of lists, each of field numbers or of the roles {', '.join(_ROLES)}",
    _are_groups,
    _groups,
)
OPTIONS = Parameter("an object of PETSc options and their values", _are_options, _options)
PART = Parameter("a recipe", lambda value: isinstance(value, Mapping))
PARTS = Parameter("a list of one or more recipes", _is_list)

"""Each option once: its name, default, limits and help."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..krylov.policy.budget import LEAST_VECTORS, least_vectors
from ..krylov.settings import MOST_STEPS, Settings

PREFIX = "ksp_fastgmres_"
_TRUE, _FALSE = ("", "1", "true", "yes", "on"), ("0", "false", "no", "off")


@dataclass(frozen=True)
class Option:
    kind: type
    default: Any
    """None means "auto"."""
    help: str
    choices: tuple[str, ...] = ()
    least: float = 0
    most: float = math.inf

    def parse(self, value: Any, label: str) -> Any:
        """From a Python value or the text of a PETSc option."""
        text = str(value).strip().lower()
        if self.default is None and (value is None or text == "auto"):
            return None
        if self.kind is bool and text in _TRUE + _FALSE:
            return text in _TRUE
        if text in self.choices:
            return text
        if self.kind in (int, float):
            try:
                number = int(text) if self.kind is int and text.isdigit() else float(text)
            except ValueError:
                number = math.nan
            if self.least <= number <= self.most and (self.kind is float or number % 1 == 0):
                return self.kind(number)
        raise InputError(f"{label} must be {self.allowed}, not {str(value)!r}")

    @property
    def allowed(self) -> str:
        if self.kind in (str, bool):
            return "one of " + ", ".join(self.choices or ("true", "false"))
        noun = "a whole number" if self.kind is int else "a number"
        limits = f"from {self.least} to {self.most}"
        if self.most == math.inf:
            limits = f"of at least {self.least}"
        return f"{noun} {limits}" + (", or auto" if self.default is None else "")


OPTIONS = {
    "outer": Option(str, "fgmres", "Outer method", ("fgmres", "ffom", "restarted")),
    "inner": Option(str, "sgmres", "Inner solver", ("sgmres", "gmres")),
    "basis": Option(str, "auto", "Inner Krylov basis", ("auto", "arnoldi", "chebyshev", "newton")),
    "kmax": Option(int, 500, "Most steps of an inner solve (C1)", least=1, most=MOST_STEPS),
    "sketch_size": Option(int, None, "Rows of the sketch; auto is 2 kmax", least=2, most=10**5),
    "cond_limit": Option(float, None, "Limit on cond(SAB) (C2); auto is 1e15 in double", least=1),
    "truncation": Option(int, 0, "Vectors that Arnoldi orthogonalises against", most=MOST_STEPS),
    "batch": Option(int, None, "Inner steps for each reduction", least=1),
    "seed": Option(int, 0, "Seed of the sketch", most=2**63 - 1),
    "pack": Option(bool, True, "Let inner solves use a single-precision copy of the operator"),
    "products": Option(
        str,
        "auto",
        "Cost of a product; auto is expensive for a shell",
        ("auto", "cheap", "expensive"),
    ),
    "max_vectors": Option(int, None, "Cap on full-length storage", least=LEAST_VECTORS),
    "recycle": Option(bool, False, "Keep the deflation space for the next solve"),
    "nest": Option(int, 1, "FGMRES loops, one inside another", least=1, most=4),
    "monitor": Option(bool, False, "Print the details of each outer step"),
}


def flag(name: str, prefix: str | None = None) -> str:
    return f"-{prefix or ''}{PREFIX}{name}"


def check_names(names: Iterable[str], prefix: str | None = None) -> None:
    for name in names:
        if name not in OPTIONS:
            known = ", ".join(OPTIONS)
            raise InputError(f"there is no option {flag(name, prefix)}; there are {known}")


def parse(given: Mapping[str, Any], prefix: str | None = None) -> dict[str, Any]:
    """Check each option on its own."""
    check_names(given, prefix)
    return {name: OPTIONS[name].parse(value, flag(name, prefix)) for name, value in given.items()}


def resolve(chosen: Mapping[str, Any], dtype: Any, prefix: str | None = None) -> Settings:
    """Fill in the defaults and check the options together. A `max_vectors` of 0 is still open."""
    values = {name: chosen.get(name, option.default) for name, option in OPTIONS.items()}
    del values["monitor"]
    size = values["sketch_size"] = values["sketch_size"] or 2 * values["kmax"]
    if "kmax" not in chosen:
        values["kmax"] = min(values["kmax"], size // 2)
    if size <= values["kmax"]:
        raise InputError(
            f"{flag('sketch_size', prefix)} must exceed {flag('kmax', prefix)}, "
            f"but they are {size} and {values['kmax']}"
        )
    if values["truncation"]:
        if values["basis"] not in ("auto", "arnoldi"):
            raise InputError(
                f"{flag('truncation', prefix)} must be 0 with {flag('basis', prefix)} "
                f"{values['basis']}, which orthogonalises nothing"
            )
        values["basis"], values["batch"] = "arnoldi", 1  # inner products can't wait for a batch
    if values["basis"] == "arnoldi" or values["inner"] == "gmres":
        values["pack"] = False
    values["cond_limit"] = values["cond_limit"] or (1e15 if np.finfo(dtype).bits > 32 else 1e7)
    values["max_vectors"] = values["max_vectors"] or 0
    _check_nest(values, prefix)
    return Settings(**values)


def _check_nest(values: Mapping[str, Any], prefix: str | None) -> None:
    nest, least = f"{flag('nest', prefix)} {values['nest']}", least_vectors(values["nest"])
    if values["nest"] > 1 and values["outer"] == "restarted":
        raise InputError(f"{nest} needs a flexible loop, not {flag('outer', prefix)} restarted")
    if 0 < values["max_vectors"] < least:
        raise InputError(
            f"{nest} needs {flag('max_vectors', prefix)} of at least {least}, "
            f"not {values['max_vectors']}"
        )


def help_text(prefix: str | None) -> str:
    lines = ["fastGMRES options:"]
    for name, option in OPTIONS.items():
        default = "auto" if option.default is None else str(option.default).lower()
        lines.append(f"  {flag(name, prefix)} <{default}>: {option.help} ({option.allowed})")
    return "\n".join(lines)

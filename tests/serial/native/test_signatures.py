"""The ctypes signatures against the prototypes in the C sources."""

import re
from ctypes import c_double, c_int, c_int64, c_void_p

import pytest
from commands import ROOT

from fastgmres_mpi.native.signatures import SIGNATURES

SOURCES = "".join(path.read_text() for path in (ROOT / "fastgmres_mpi/native/c").glob("*.[ch]"))
DEFINITION = r"^(?:TARGET )?(void|int|int64_t|double) (?:NAME\()?(\w+)\)?\(([^)]*)\) \{"
PROTOTYPES = {name: (result, rest) for result, name, rest in re.findall(DEFINITION, SOURCES, re.M)}
TYPES = {"void": None, "int": c_int, "int64_t": c_int64, "double": c_double}


def test_every_exported_function_has_a_signature():
    called_on_loading = {"struct_size", "best_isa"}
    assert set(PROTOTYPES) - called_on_loading == set(SIGNATURES)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_types_and_the_names_are_those_of_the_prototype(name):
    result, text = PROTOTYPES[name]
    arguments = [re.fullmatch(r"(.*?) ?(\w+)", each.strip()).groups() for each in text.split(",")]
    expected = [(word, c_void_p if "*" in kind else TYPES[kind]) for kind, word in arguments]
    ours = SIGNATURES[name]
    assert ours.result is TYPES[result]
    assert [(word.rstrip("_"), kind) for word, kind in ours.arguments.items()] == expected

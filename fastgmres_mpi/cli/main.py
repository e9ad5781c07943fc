"""Parses the command line and hands over to a subcommand."""

import argparse
import difflib
import importlib
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..errors import InputError
from ..machine.threads import one_thread_by_default
from . import launcher
from .console import Exit, complain

COMMANDS = ("solve", "bench", "convert", "plot", "doctor")

_EXAMPLE = """\
mpiexec -n 4 fastgmres solve A.mtx --rhs b.npy --out x.npy
fastgmres solve --help"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    one_thread_by_default()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = parse(words)
    except InputError as error:
        _complain_once(error, words)
        return Exit.BAD_INPUT
    try:
        return int(args.module.run(args))
    except InputError as error:
        complain(error)
        return Exit.BAD_INPUT
    except MemoryError:
        complain("out of memory")
        return Exit.FAILED
    except KeyboardInterrupt:
        return 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments, with the subcommand as `module` and PETSc's part as `petsc_options`."""
    top, parsers = _parsers()
    if not words or words[0] not in parsers:
        top.parse_args(words[:1])  # prints the help or the version, or raises
        top.error("name a command")
    parser, words = parsers[words[0]], words[1:]
    petsc_options: list[str] = []
    if getattr(parser.get_default("module"), "TAKES_PETSC_OPTIONS", False):
        words, petsc_options = _split(_join_quoted_options(words), parser)
    if not {"-h", "--help"} & set(words):
        _refuse_unknown_flags(words, parser)
    try:
        args = (
            parser.parse_intermixed_args(words) if "--" not in words else parser.parse_args(words)
        )
    except InputError as error:
        if "required" in str(error) and not all(map(_is_flag, petsc_options)):
            raise InputError(f"{error} (a word after a PETSc option is its value)") from None
        raise
    args.petsc_options, args.flags = petsc_options, parser.flags()
    return args


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    def style(description: str, example: str) -> dict:
        return {
            "description": description,
            "epilog": "example:\n" + "\n".join(f"  {line}" for line in example.splitlines()),
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    summary = "Solve sparse linear systems on MPI ranks, by sketched GMRES inside flexible GMRES."
    top = _Parser(prog="fastgmres", **style(summary, _EXAMPLE))
    top.add_argument("--version", action="version", version=f"fastgmres-mpi {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND")
    parsers = {}
    for name in COMMANDS:
        module = importlib.import_module(f".{name}", __package__)
        text = (module.__doc__ or name).strip()
        parser = commands.add_parser(name, help=text.splitlines()[0], **style(text, module.EXAMPLE))
        module.add_arguments(parser)
        parser.set_defaults(module=module)
        parsers[name] = parser
    return top, parsers


def _is_flag(word: str) -> bool:
    """By PETSc's rule, under which -1, -.5 and -inf are values."""
    return bool(re.match("-[-A-Za-z]", word)) and word.lower() not in ("-inf", "-infinity")


def _join_quoted_options(words: list[str]) -> list[str]:
    """The value of --solver starts with a dash, but is neither a flag nor for this PETSc."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--solver"] and "--" not in joined and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _split(words: list[str], parser: _Parser) -> tuple[list[str], list[str]]:
    """Ours and PETSc's. argparse never sees PETSc's, as it would read -help as -h elp."""
    ours: list[str] = []
    theirs: list[str] = []
    may_be_value = False
    for position, word in enumerate(words):
        if word == "--":
            return ours + words[position:], theirs
        is_option = _is_flag(word) and not word.startswith("--") and word not in parser.flags()
        if is_option:
            name, equals, value = word.partition("=")
            if "-" + name in parser.flags() and name != "-help":
                parser.error(f"{name} needs two dashes: -{name}")
            if equals:
                parser.error(f"PETSc options take a space, not '=': {name} {value}")
        (theirs if is_option or (may_be_value and not _is_flag(word)) else ours).append(word)
        may_be_value = is_option
    return ours, theirs


def _refuse_unknown_flags(words: list[str], parser: _Parser) -> None:
    for word in words[: words.index("--")] if "--" in words else words:
        flag = word.partition("=")[0]
        if flag.startswith("--") and flag not in parser.flags():
            close = difflib.get_close_matches(flag, parser.flags(), 1, 0.7)
            if not close and "_" in flag:
                parser.error(f"no option {flag} (PETSc options take one dash)")
            parser.error(f"no option {flag}" + (f" (did you mean {close[0]}?)" if close else ""))


def _complain_once(error: InputError, words: list[str]) -> None:
    """Under a launcher, every rank has found the same mistake in the command line."""
    launch = launcher.find()
    serial = bool(words) and words[0] in ("convert", "plot")
    if launch is None or serial:
        complain(error)
    else:
        launch.complain_once(error)

"""One run of `fastgmres solve`: its inputs, a solve for each column of b, and its outputs."""

import argparse
import os
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ... import io, native, problems
from ...driver.configuration import DEFAULT_RTOL
from ...driver.hooks import Snapshot
from ...driver.result import Result, changed, worst
from ...driver.solve import Driver
from ...errors import InputError, on_all_ranks
from ...fields.hints import NAMES, Hints, in_real_form
from ...io import atomic
from ...io.checkpoint import Checkpoint, State
from ...io.reading import read_coordinates, read_gradient
from ...petsc import assembly
from ...petsc.real_form import PETSC_IS_REAL, Form, real_modes
from ...recipes import files
from .. import launcher, system
from ..console import Exit, complain, counted, say
from ..outputs import alone_on_stdout, refuse_overwriting
from ..session import unused_options
from . import complex_input, report
from .progress import Progress
from .signals import StopSignals
from .supervisor import Supervisor

_INPUTS = ("rhs", "x0", "near_nullspace", *NAMES)
_OUTPUTS = ("out", "json", "checkpoint")


class Job:
    """Every method is collective. Constructing it reads and checks all the input."""

    def __init__(self, args: argparse.Namespace, comm: Any, signals: StopSignals) -> None:
        self.args, self.comm, self.signals = args, comm, signals
        self._check_outputs()
        self.pc = files.read(args.pc, comm) if _is_recipe(args.pc) else args.pc
        self.system = system.load(
            args.matrix,
            comm,
            variable=args.variable,
            petsc_scalar=args.petsc_scalar,
            block_size=args.block_size,
        )
        self.notes = list(self.system.notes)
        self.hints = self._read_hints()
        self._advice: dict[int, str] = {}
        b, self.rhs = self._right_hand_sides()
        self.form = complex_input.form_of(self.system, b, comm)
        self.notes += map(str, self.form.notes)
        if self.form is Form.TWO_ROWS:
            self.hints, unused = in_real_form(self.hints)
            self.notes += map(str, unused)
        solved = complex_input.for_petsc(self.system, self.form)
        self.A = self._matrix(solved)
        self.b = self._as_scalars(b, args.rhs or args.matrix)
        self._has_guess = bool(args.x0) or self.system.x0 is not None
        unknown: list[float | None] = [None] * self.b.shape[1]
        self.state = State(
            self._initial_guess(b.shape[1]), 0, args.pc, DEFAULT_RTOL, 0.0, error_estimates=unknown
        )
        self.checkpoint = None
        saved = None
        if args.checkpoint:
            self.checkpoint = Checkpoint(args.checkpoint, comm, solved, self.b)
            saved = self.checkpoint.load(self.state.x.dtype)
        self.resumed = saved is not None
        self.state = saved or self.state
        if args.rtol is not None:
            self.state = replace(self.state, rtol=args.rtol, error_estimates=None)
        # PETSc has its own copy of the rows.
        self.system = replace(self.system, rows=self.system.rows[:0])

    def run(self) -> Exit:
        args = self.args
        # `auto` finds out for itself whether recycling pays.
        is_auto = args.pc == "auto" or _is_recipe(args.pc)
        recycle = {"recycle": True} if self.b.shape[1] > 1 and not is_auto else {}
        rtol = None if self.state.error_estimates else self.state.rtol
        tolerances: dict[str, Any] = {"rtol": rtol, "atol": self.state.atol}
        driver = Driver(self.A, pc=self.pc, hints=self.hints, **tolerances, **recycle)
        aims_at_error = driver.configuration.aims_at_error
        self.state = replace(
            self.state,
            rtol=_option("ksp_rtol", self.state.rtol),
            atol=_option("ksp_atol", self.state.atol),
            error_estimates=self.state.error_estimates if aims_at_error else None,
        )
        self._introduce()
        supervisor = Supervisor(
            self.comm,
            self.signals,
            args.time_limit,
            self.state,
            self.checkpoint,
            args.checkpoint_interval,
            self._progress(),
            is_saved=self.resumed,
        )
        results = self._solve_columns(driver, supervisor)
        driver.destroy()
        self.A.destroy()
        self._write(results)
        return self._conclude(results, supervisor)

    def _check_outputs(self) -> None:
        args = self.args
        inputs = [("MATRIX", args.matrix), *((f"--{name}", vars(args)[name]) for name in _INPUTS)]
        inputs.append(("--pc", args.pc if _is_recipe(args.pc) else None))
        outputs = [(f"--{name}", getattr(args, name)) for name in _OUTPUTS]
        with on_all_ranks(self.comm):
            refuse_overwriting(inputs, outputs, args.petsc_options)
            self._report_path = alone_on_stdout(args.json)
        for name in _OUTPUTS:
            if getattr(args, name):
                io.check_output(getattr(args, name), self.comm, vectors=name == "out")

    def _read(self, path: str, role: str) -> NDArray:
        start = self.system.start
        vectors, notes = io.read_vectors(
            path,
            self.comm,
            self.system.n,
            start,
            start + self.system.rows.shape[0],
            role=role,
            petsc_scalar=self.args.petsc_scalar,
        )
        self.notes += notes
        return vectors

    def _matrix(self, solved: io.LocalSystem) -> PETSc.Mat:
        args, size = self.args, self.args.block_size
        modes = self._read(args.near_nullspace, "near_nullspace") if args.near_nullspace else None
        if self.form is Form.TWO_ROWS:
            size, modes = 2 * size, None if modes is None else real_modes(modes)
        arguments = solved.rows, solved.n, self.comm, size, modes
        return _named(args.matrix, assembly.matrix_from_rows, *arguments)

    def _read_hints(self) -> Hints:
        args, system = self.args, self.system
        fields = self._read(args.fields, "fields") if args.fields else None
        components = self._read(args.components, "components") if args.components else None
        coordinates = gradient = None
        if args.coordinates:
            coordinates, notes = read_coordinates(args.coordinates, self.comm, args.petsc_scalar)
            self.notes += notes
        if args.gradient:
            rows = system.n, system.start
            gradient, notes = read_gradient(args.gradient, self.comm, *rows, args.petsc_scalar)
            self.notes += notes
        return Hints(fields, coordinates, gradient, components)

    def _as_scalars(self, vectors: NDArray, source: str) -> NDArray:
        vectors = self.form.for_petsc(vectors)
        converted = np.empty(vectors.shape, PETSc.ScalarType, order="F")
        for column, values in enumerate(vectors.T):
            vec = _named(source, assembly.vector_from_rows, values, self.A)
            converted[:, column] = vec.array_r
            vec.destroy()
        return converted

    def _right_hand_sides(self) -> tuple[NDArray, str]:
        """With where they came from."""
        args, start = self.args, self.system.start
        if args.rhs:
            return self._read(args.rhs, "b"), args.rhs
        if self.system.b is not None:
            return self.system.b, "from the matrix file"
        if self.system.passed_over:
            self.notes.append(self.system.passed_over)
        system.warn_of_random_b(self.system, self.comm)
        b = problems.random_vector(start, start + self.system.rows.shape[0])
        return b[:, None], "random (standard normal, seed 0)"

    def _initial_guess(self, columns: int) -> NDArray:
        args, x = self.args, np.zeros_like(self.b, order="F")
        guess = self._read(args.x0, "x0") if args.x0 else self.system.x0
        if guess is None:
            return x
        if guess.shape[1] in (1, columns):
            # The solution of a real system is real, whatever the guess.
            guess = guess.real if PETSC_IS_REAL and self.form is Form.AS_GIVEN else guess
            each = np.broadcast_to(guess, (len(guess), columns))
            x[:] = self._as_scalars(each, args.x0 or args.matrix)
            if not args.x0:
                self.notes.append("x0 is from the matrix file")
        elif args.x0:
            raise InputError(f"{args.x0}: x0 has {guess.shape[1]} columns, but b has {columns}")
        else:
            self.notes.append("the matrix file's x0 is left out: its columns don't match b's")
        return x

    def _solve_columns(self, driver: Driver, supervisor: Supervisor) -> list[Result]:
        """The interrupted column comes first, as the deflation space belongs to it. After a stop
        the rest still have their turn, which only measures their residuals.
        """
        first, count = self.state.column, self.b.shape[1]
        order = [*range(first, count), *range(first)]
        results: dict[int, Result] = {}
        while len(results) < count:
            left = order[len(results) :]
            for column, found in self._solve_block(driver, supervisor, left) or [(left[0], None)]:
                result = found or self._solve_alone(driver, supervisor, column, len(results))
                results[column] = changed(result, x=None)
                if count > 1 and not self.args.quiet and result.reason != "STOPPED":
                    self._say(f"b[{column}] ", report.outcome(result))
        return [results[column] for column in range(count)]

    def _solve_block(
        self, driver: Driver, supervisor: Supervisor, left: list[int]
    ) -> list[tuple[int, Result | None]]:
        """Solve for some of the first columns that are left. With a checkpoint, the last is left
        to a solve of its own, which saves them all.
        """
        state, args = self.state, self.args
        known = state.error_estimates or [None] * self.b.shape[1]
        unsolved = list(takewhile(lambda k: known[k] is None, left[: len(left) - supervisor.saves]))
        columns = unsolved[: driver.block_width(len(unsolved))] if unsolved else []
        if not columns or args.ritz or args.estimate_error:
            return []
        X0 = state.x.T[columns] if self._has_guess or self.resumed else None
        found = driver.solve_block(self.b.T[columns], X0, supervisor, False, self._has_guess)
        for column, result in zip(columns, found, strict=True):
            if result:
                supervisor.keep(column, result)
        return list(zip(columns, found, strict=True))

    def _solve_alone(
        self, driver: Driver, supervisor: Supervisor, column: int, done: int
    ) -> Result:
        state, count = self.state, self.b.shape[1]
        b, x = (assembly.vector_from_rows(v[:, column].copy(), self.A) for v in (self.b, state.x))
        resume = None
        if self.resumed and not done:
            resume = Snapshot(x.array_r.copy(), state.pc, state.deflation_count, state.deflation)
        supervisor.begin(column, f"b[{column}] " if count > 1 else "", is_last=done == count - 1)
        extras = {"ritz_values": self.args.ritz, "estimate_error": self.args.estimate_error}
        extras["is_users_guess"] = self._has_guess
        extras["known_error"] = state.error_estimates[column] if state.error_estimates else None
        result = driver.solve(b, x, hooks=supervisor, resume=resume, solves=count - done, **extras)
        supervisor.end(result)
        self._advice[column] = report.hint(result, driver.notes, self.args.checkpoint)
        state.x[:, column] = x.array_r
        b.destroy()
        x.destroy()
        return result

    def _write(self, results: list[Result]) -> None:
        args, comm = self.args, self.comm
        facts = {
            "matrix": args.matrix,
            "rhs": self.rhs,
            "n": self.system.n,
            "nnz": self.system.nnz,
            "ranks": comm.size,
            "notes": self.notes,
            "resumed": self.resumed,
        }
        if args.out:
            n, start, bits = self.system.n, self.system.start, np.iinfo(PETSc.IntType).bits
            io.write_vectors(
                args.out, comm, self.form.for_user(self.state.x), n, start, petsc_indices=bits
            )
        with on_all_ranks(comm):
            if self._report_path and comm.rank == 0:
                with atomic.replacing(self._report_path) as file:
                    file.write(report.as_json(results, facts).encode())

    def _progress(self) -> Progress | None:
        if self.args.quiet or self.comm.rank:
            return None
        shares_stdout = any("monitor" in word for word in self.args.petsc_options)
        dumb = os.environ.get("TERM") == "dumb"
        return Progress(live=launcher.output_is_terminal() and not (shares_stdout or dumb))

    def _say(self, label: str, text: str) -> None:
        if self.comm.rank == 0:
            say(f"{label:<8}{text}")

    def _introduce(self) -> None:
        args, n, columns = self.args, self.system.n, self.b.shape[1]
        if not args.quiet:
            sizes = f"{counted(n, 'row')}, {counted(self.system.nnz, 'nonzero')}"
            self._say("A", f"{args.matrix}: {sizes}, on {counted(self.comm.size, 'rank')}")
            if not native.compiled:
                self._say("kernel", native.describe())
        self._say("b", self.rhs + (f", {columns} columns" if columns > 1 else ""))
        for note in self.notes:
            if note != self.system.passed_over:  # which was a warning
                self._say("note", note)
        if self.resumed:
            self._say("x0", f"resumed from {args.checkpoint}")

    def _conclude(self, results: list[Result], supervisor: Supervisor) -> Exit:
        args, status = self.args, report.exit_status(results)
        for label, text in report.summary(results):
            self._say(label, text)
        if status == Exit.STOPPED:
            signals = [name for name in self.comm.allgather(self.signals.received) if name]
            self._say("cause", signals[0] if signals else f"--time-limit {args.time_limit:g}")
        if args.out:
            self._say("x", args.out)
        unused = unused_options(args.petsc_options, self.comm)
        if unused and self.comm.rank == 0:
            complain(f"PETSc never read {' '.join(unused)}; check the spelling", "warning")
        if status == Exit.STOPPED and supervisor.failure:
            # Status 3 would promise that the solve can go on from here.
            raise InputError(supervisor.failure)
        supervisor.warn()
        if status != Exit.OK:
            self._say("hint", self._advice[results.index(worst(results))])
        return status


def _is_recipe(pc: str) -> bool:
    """No name of a preconditioner has a dot or a slash."""
    return "." in pc or "/" in pc


def _named(source: str, convert: Any, *arguments: Any) -> Any:
    """Call `convert`, and put the source's name to its refusal."""
    try:
        return convert(*arguments)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _option(name: str, default: float) -> float:
    try:
        return float(PETSc.Options().getReal(name, default))
    except PETSc.Error:
        raise InputError(f"-{name} needs a number") from None

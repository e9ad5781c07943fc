"""One of PETSc's own PC types, as one of our preconditioners."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, on_all_ranks
from ..facts.record import Facts
from ..machine.collectives import anywhere, totals
from ..notes import Cause
from ..petsc import compat, pcs, vectors
from ..petsc.algebra import Owner, is_symmetric
from ..petsc.options import PrivateOptions, Value, of_pc, was_read
from ..petsc.rows import in_aij, is_readable, vector_for
from .base import Preconditioner, Recipe, Unfit, recipe_of

ONE_LEVEL = "ilu", "jacobi", "none"
"""These are types of recipe by themselves."""
# PETSc's errors for a zero pivot, and for a gap in the diagonal.
_UNFACTORABLE = 71, 73
# PETSc has no ILU for these formats, and its ICC crashes on a rank without rows.
_WITHOUT_ILU = "sbaij", "sell"
_ENTRY_BYTES = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize
# u^T M v and v^T M u may differ by this share of their bound, as with an inexact inner solve.
_ASYMMETRY = 1e-6


class Builtin(Preconditioner):
    """`name` is as `--pc` spells it.

    With `options`, it reads those and no others. Without, it reads those that have the prefix.
    """

    def __init__(
        self, name: str, prefix: str | None = None, options: Mapping[str, Value] | None = None
    ) -> None:
        self.title = name
        self._prefix = prefix
        self._options = options
        self._private: PrivateOptions | None = None
        self._pc = PETSc.PC()
        self._is_symmetric: bool | None = None

    def set_up(self, P: PETSc.Mat) -> None:
        kind, prefix = self.title, self._prefix
        if self._options is not None:
            kind, options = _on_any_ranks(kind, self._options)
            self._private = PrivateOptions(options)
            prefix = self._private.prefix
        pc = self._pc.create(P.getComm())
        pc.setOptionsPrefix(prefix)
        pc.setOperators(P)
        pcs.select(pc, kind)
        if not PETSc.Options(prefix).hasName("pc_type"):
            with compat.refusing("a PETSc option"):
                pc.setFromOptions()
        self.refresh(P)
        self._refuse_unread_options(P)

    def refresh(self, P: PETSc.Mat) -> None:
        pc = self._pc
        if self.title in pcs.NEED_DIAGONAL and Facts(P).zeros:
            raise Unfit(Cause.ZERO_DIAGONAL)
        with in_aij(P) if P.getType().endswith(_WITHOUT_ILU) else nullcontext(P) as A:
            self._state = A.stateGet()
            pc.setOperators(A, A)
        pc.setReusePreconditioner(False)
        self._is_symmetric = None
        for step in pcs.set_up_steps(pc, pc.setUp, lambda: compat.set_up_blocks(pc)):
            self._take_step(step)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.petsc_pc.apply(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.petsc_pc.applyTranspose(x, y)

    def recipe(self) -> Recipe:
        if self._options is not None:
            return recipe_of_pc(self.title, self._options)
        return recipe_of_pc(self.title, options_read(self._prefix, self._pc) if self._pc else {})

    def free(self) -> None:
        self._pc.destroy()
        if self._private:
            self._private.remove()

    @property
    def petsc_pc(self) -> PETSc.PC:
        """PETSc would follow new values by itself, but only `refresh` may do that."""
        self._pc.setReusePreconditioner(self._pc.getOperators()[1].stateGet() != self._state)
        return self._pc

    @property
    def linear(self) -> bool | None:
        return None

    @property
    def symmetric(self) -> bool:
        """PETSc does not say, so it is tried on two vectors."""
        if self.title in ONE_LEVEL:
            return True
        if self._is_symmetric is None:
            P = self._pc.getOperators()[1]
            self._is_symmetric = not (is_readable(P) and is_symmetric(P)) or self._commutes(P)
        return self._is_symmetric

    @property
    def cost(self) -> float | None:
        inner = pcs.inner_pc(self._pc)
        return pcs.entries(inner) if inner else None

    @property
    def nbytes(self) -> float:
        return _ENTRY_BYTES * (self.cost or 0)

    def _take_step(self, step: Callable[[], None]) -> None:
        """A block can fail on one rank."""
        comm = self._pc.getComm().tompi4py()
        with on_all_ranks(comm), compat.catching():
            try:
                step()
                failed = compat.pc_failure(self._pc) != 0
            except PETSc.Error as error:
                failed = error.ierr in _UNFACTORABLE
                if not failed:
                    raise compat.refusal(error, f"the set-up with {self.title}") from None
        if anywhere(comm, failed):
            raise Unfit(Cause.FAILED)

    def _refuse_unread_options(self, P: PETSc.Mat) -> None:
        if not self._unread_options():
            return
        with Owner() as own:  # PETSc sets up some inner solvers only when they are first applied
            x, y = map(own, P.createVecs())
            x.set(1)
            self.apply(x, y)
        unread = self._unread_options()
        if unread:
            raise InputError(f"the recipe's {self.title} has no use for the option {unread[0]}")

    def _unread_options(self) -> list[str]:
        private = self._private
        if not (private and private.names):
            return []
        read = (was_read(private.prefix + name) for name in private.names)
        counts = totals(self._pc.getComm().tompi4py(), *read)
        return [name for name, count in zip(private.names, counts, strict=True) if not count]

    def _commutes(self, P: PETSc.Mat) -> bool:
        rng = np.random.default_rng(P.getComm().rank)
        with Owner() as own:
            u, v, Mu, Mv = (own(vector_for(P, columns=True)) for _ in range(4))
            for x, y in ((u, Mu), (v, Mv)):
                vectors.write(rng.standard_normal(x.getLocalSize()), x)
                self.apply(x, y)
            bound = u.norm() * Mv.norm() + v.norm() * Mu.norm()
            return abs(u.tDot(Mv) - v.tDot(Mu)) <= _ASYMMETRY * bound


def recipe_of_pc(name: str, options: Mapping[str, Value]) -> Recipe:
    if name in ONE_LEVEL:
        return recipe_of(name, options=dict(options) or None)
    return recipe_of("petsc", pc=name, options=dict(options) or None)


def options_read(prefix: str | None, pc: PETSc.PC) -> dict[str, Value]:
    """Collective. Return the options of a PC that some rank has read."""
    options = of_pc(prefix)
    if not options:
        return {}
    read = (was_read((prefix or "") + name) for name in options)
    counts = totals(pc.getComm().tompi4py(), *read)
    return {name: options[name] for name, count in zip(options, counts, strict=True) if count}


def _on_any_ranks(kind: str, options: Mapping[str, Value]) -> tuple[str, Mapping[str, Value]]:
    """On several ranks `ilu` is PCBJACOBI, and PCILU's options need the prefix of its block."""
    if kind != "ilu" or not options:
        return kind, options
    prefixes = {name: "sub_" if name.startswith("pc_factor_") else "" for name in options}
    return "bjacobi", {prefixes[name] + name: value for name, value in options.items()}

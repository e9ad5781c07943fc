"""The maps between Vecs that a KSP's operators stand for in one solve."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..auto.runner import Runner
from ..errors import InputError
from ..petsc import compat
from ..petsc.vectors import is_plain
from ..sparse.rows import CSR
from .chains import VecMap
from .pc import PythonPC
from .weighting import Weighting

Side = PETSc.PC.Side


def under(errors: dict, function: Callable) -> Callable:
    """The user's code, to be run under the user's NumPy error state and not the solver's."""

    def call(*arguments: object) -> object:
        with np.errstate(**errors):
            return function(*arguments)

    return call


class Sides:
    """The product with A, and the preconditioners on its left and right. None is the identity.

    `auto` is applied on the right, so that the norm is the same whatever it chooses. With
    `weights` any PC is, and the norm is that of b - A x with its rows so weighted.
    """

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, weights: NDArray | None
    ) -> None:
        self.A, self.P = ksp.getOperators()
        self.b, self.transposed = b, transposed
        pc, asked = ksp.getPC(), ksp.getPCSide()
        self.ours = PythonPC.preconditioner_of(pc)
        self.lagged = compat.is_lagged(pc)
        self.pc = (self.ours and is_plain(b) and self.ours.petsc_pc) or pc
        on_right = isinstance(self.ours, Runner) or weights is not None
        self.side = Side.RIGHT if on_right else asked
        self.multiply: VecMap = self.A.multTranspose if transposed else self.A.mult
        self.apply_pc: VecMap = self.pc.applyTranspose if transposed else self.pc.apply

        # As PETSc's own KSPs do, it removes a null space only if the left side was asked for.
        null_space = self.A.getTransposeNullSpace() if transposed else self.A.getNullSpace()
        self.null_space = null_space if asked == Side.LEFT and null_space.handle else None
        self.left, self.right = self._preconditioners()
        self.weighting = None if weights is None else Weighting(weights, b, self.right)
        if self.weighting:
            self.left = self.weighting.left
            self.right = self.right and self.weighting.right

    @property
    def copied(self) -> tuple[PETSc.PC, CSR | None]:
        """What a packed copy is made from: a PC, and any block diagonal matrix before it."""
        self.pc.setUp()  # PETSc may leave that to the first application
        return (self.ours and self.ours.scaled_pc) or (self.pc, None)

    @property
    def is_plain(self) -> bool:
        """Whether the maps are just PETSc's product and its PC, on one side."""
        return not (self.side == Side.SYMMETRIC or self.null_space or self.weighting)

    def run_under(self, errors: dict) -> None:
        """The maps may reach the user's Python, which expects this NumPy error state."""
        self.multiply = under(errors, self.multiply)
        self.left = self.left and under(errors, self.left)
        self.right = self.right and under(errors, self.right)

    def project(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self.null_space
        v.copy(out)
        self.null_space.remove(out)

    def destroy(self) -> None:
        if self.weighting:
            self.weighting.destroy()

    def _preconditioners(self) -> tuple[VecMap | None, VecMap | None]:
        apply_pc, null_space = self.apply_pc, self.null_space

        def apply_and_project(v: PETSc.Vec, out: PETSc.Vec) -> None:
            assert null_space
            apply_pc(v, out)
            null_space.remove(out)

        if not null_space and self.pc.getType() == "none":
            return None, None
        if self.side != Side.SYMMETRIC:
            apply = apply_and_project if null_space else apply_pc
            return (apply, None) if self.side == Side.LEFT else (None, apply)
        if self.transposed:
            raise InputError("-ksp_pc_side symmetric can't serve a transpose solve")
        return self.pc.applySymmetricLeft, self.pc.applySymmetricRight

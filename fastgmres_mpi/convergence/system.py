"""The user's own A and b, and what they say of an x. Every method is collective."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..facts.near_null import has_barriers, has_large_near_null_space
from ..facts.record import Facts
from ..facts.row_sums import RowSums
from ..fields.roles import Role
from ..machine.collectives import totals
from ..native.storage import noise_of
from ..petsc import vectors
from ..petsc.residuals import EPSILON, Residuals, Terms
from ..precond.base import Preconditioner
from ..sparse.halo import Routes

# The rounding error in b - A x is at most about this share of |A| |x| + |b|.
RESIDUAL_ROUNDING = 4 * EPSILON
# A singular system drives x so far that any residual is rounding error. A solve that rounding has
# stopped is told from that by a residual below this share of b.
_NEARLY_SOLVED = 1e-3
# With a componentwise backward error below this, no row has anything to gain.
STABLE = 1e-13


class Order(Protocol):
    """The way between the user's order of the rows and the one that the KSP solves in."""

    def forward(self, values: NDArray) -> NDArray: ...

    def back(self, values: NDArray) -> NDArray: ...


class Tolerances(NamedTuple):
    rtol: float
    atol: float
    divtol: float = math.inf

    def on_residual(self, b_norm: float) -> float:
        return max(self.rtol * b_norm, self.atol)

    def calls_for_steps(self, norm: float, b_norm: float) -> bool:
        """Return whether a guess with this residual neither passes as it is, nor is given up."""
        return self.on_residual(b_norm) < norm < self.divtol * b_norm


@dataclass
class Known:
    """What later solves with the same operator can use again. Rows are in the user's order."""

    searched: bool = False
    roles: NDArray | None = None
    fields: list[NDArray] | None = None
    may_hide_errors: bool | None = None
    row_sizes: NDArray | None = None
    matrix_norm: float | None = None
    halos: dict[bool, Routes] = field(default_factory=dict)
    left_null_vector: NDArray | None = None
    """A y with A^T y = 0, if a factorisation has found one."""
    accurate_factors: bool = False
    """Whether refinement has found nothing to correct in what the factors gave."""

    def forget_pattern(self) -> None:
        self.searched = False
        self.roles = None
        self.fields = None
        self.may_hide_errors = None

    def forget_values(self) -> None:
        self.row_sizes = None
        self.matrix_norm = None
        self.halos = {}
        self.left_null_vector = None
        self.accurate_factors = False


class UserSystem:
    """It lives for one solve. Arrays hold this rank's rows, in the user's order."""

    def __init__(
        self, A: Residuals, b: PETSc.Vec, tolerances: Tolerances, order: Order | None = None
    ) -> None:
        self.A = A
        self.b_vector = b
        self.order = order
        self.tolerances = tolerances
        self.known = Known()
        self.preconditioner: Preconditioner | None = None
        """The KSP's, if it is one of ours. It may have searched the matrix already."""
        self.outside = 0.0
        """The norm of a part of b that lies outside the range of A, and that the KSP never sees."""

    def remember(self, known: Known) -> None:
        """Take over what earlier solves have found. It must hold for A as that is now."""
        self.known, self.A.halos = known, known.halos

    @cached_property
    def b(self) -> NDArray:
        return vectors.local(self.b_vector)

    @cached_property
    def b_norm(self) -> float:
        return self.A.norm(self.b)

    @property
    def is_relative(self) -> bool:
        """Whether rtol sets the tolerance. A larger atol says that less does not matter."""
        return self.tolerances.rtol * self.b_norm > self.tolerances.atol

    @property
    def tol(self) -> float:
        """The tolerance on ||b - A x||."""
        return self.tolerances.on_residual(self.b_norm)

    def to_user(self, values: NDArray) -> NDArray:
        return self.order.back(values) if self.order else values

    def to_ksp(self, values: NDArray) -> NDArray:
        return self.order.forward(values) if self.order else values

    @property
    def matrix_norm(self) -> float:
        if self.known.matrix_norm is None:
            self.known.matrix_norm = self.A.matrix_norm()
        return self.known.matrix_norm

    @property
    def row_sizes(self) -> NDArray:
        if self.known.row_sizes is None:
            self.known.row_sizes = self.A.row_sizes()
        return self.known.row_sizes

    @property
    def may_have_fields(self) -> bool:
        """Whether `roles` is not known to be None."""
        if self.known.searched:
            return self.known.roles is not None
        return self.A.readable and self._facts.suggests_fields

    @property
    def roles(self) -> NDArray | None:
        """Each row's role, if A plainly is a saddle point."""
        if self.A.readable and not self.known.searched:
            roles = self._facts.roles
            self.known.roles = None if roles is None else self._from_search(roles)
            self.known.searched = True
        return self.known.roles

    @property
    def fields(self) -> list[NDArray]:
        """This rank's rows of each field, if there are several. Constrained rows are in none."""
        if self.known.fields is None:
            self.known.fields = self._find_fields() if self.A.readable else []
        return self.known.fields

    @property
    def may_hide_errors(self) -> bool:
        """Whether A shows signs of near-null vectors that the preconditioner does not reach.

        No iteration can see an error along those until the rest of its residual is smaller still.
        """
        if self.known.may_hide_errors is None:
            self.known.may_hide_errors = self.A.readable and self._shows_near_null_vectors()
        return self.known.may_hide_errors

    def relative(self, error: NDArray, x: NDArray, rows: NDArray | slice = slice(None)) -> float:
        """Return ||error|| / ||x|| on these rows."""
        size, whole = self.A.norm(error[rows]), self.A.norm(x[rows])
        if not size:
            return 0.0
        return size / whole if 0 < whole < math.inf else math.inf

    def relative_errors(self, error: NDArray, x: NDArray) -> NDArray:
        """Return the same for all rows, and then for each field."""
        in_fields = (self.relative(error, x, rows) for rows in self.fields)
        return np.array([self.relative(error, x), *in_fields])

    def mean_outside_range(self, least: float) -> complex:
        """Return the mean of b if the columns of A sum to zero, as no x can then change it.

        It is taken for zero unless its part of ||b|| is over `least`.
        """
        A = self.A
        mean = self.b_vector.sum() / max(A.n, 1)
        if not least < abs(mean) * math.sqrt(A.n) < math.inf:
            return 0
        return mean if RowSums(A.entries, transposed=not A.transposed).are_zero else 0

    @cached_property
    def _facts(self) -> Facts:
        """Those of the KSP's matrix, where a preconditioner has begun to search it."""
        facts = self.preconditioner.facts if self.preconditioner else None
        if facts and (self.order or self.A.entries == facts.P) and facts.unknowns.is_current:
            return facts
        return Facts(self.A.entries)

    def _from_search(self, values: NDArray) -> NDArray:
        is_users = self.A.entries == self._facts.P
        return values if is_users else self.to_user(values)

    def _shows_near_null_vectors(self) -> bool:
        facts, ours = self._facts, self.preconditioner
        P = facts.P
        if not facts.unknowns.searchable or facts.zeros or self.roles is not None:
            return False
        if facts.diffusive and not (ours and ours.strong) and has_barriers(P):
            return True
        return not facts.curl_curl and has_large_near_null_space(facts)

    def _find_fields(self) -> list[NDArray]:
        declared = self._facts.unknowns.declared
        if self.roles is None and declared.number == 1:
            return []
        numbers = self._from_search(declared.labels)
        if self.roles is not None:
            numbers = numbers + declared.number * self.roles.astype(numbers.dtype)
        count = declared.number * len((Role.PRIMAL, Role.DUAL))
        sizes = totals(self.A.reducer.comm, *np.bincount(numbers, minlength=count)[:count])
        return [np.flatnonzero(numbers == number) for number in np.flatnonzero(sizes)]


class Approximation:
    """One x. What it takes a pass over A to find is found once, and only if it is asked for."""

    def __init__(
        self, system: UserSystem, x: NDArray, norm: float, weights: NDArray | None = None
    ) -> None:
        """`norm` is that of the KSP's residual, whose rows have these weights, if any."""
        self.system, self.x, self.norm, self.weights = system, x, norm, weights

    @classmethod
    def measured(
        cls, system: UserSystem, x: NDArray, weights: NDArray | None = None
    ) -> "Approximation":
        """Return it with the norm of a residual that is computed here."""
        new = cls(system, x, math.nan, weights)
        new.norm = new.weighted_norm(new.residual)
        return new

    @cached_property
    def residual(self) -> NDArray:
        A = self.system.A
        if not A.is_read_in_place:
            return A.of(self.system.b, self.x)
        A.products += 1
        return self.terms.residual

    @cached_property
    def residual_norm(self) -> float:
        """||b - A x||, under a right preconditioner. Mostly the KSP has computed just that."""
        system = self.system
        if self.weights is None and not (system.order or system.outside):
            return self.norm
        return system.A.norm(self.residual) if math.isfinite(self.norm) else self.norm

    @cached_property
    def terms(self) -> Terms:
        """For a matrix that can be read."""
        return self.system.A.terms(self.system.b, self.x)

    @cached_property
    def compensated_residual(self) -> NDArray:
        """For a matrix that can be read."""
        return self.system.A.compensated(self.system.b, self.x, self.terms)

    @cached_property
    def backward_error(self) -> float | None:
        A = self.system.A
        return A.backward_error(self.terms) if A.readable else None

    @property
    def is_backward_stable(self) -> bool:
        return self.backward_error is not None and self.backward_error < STABLE

    @cached_property
    def sizes(self) -> NDArray:
        """|A| |x| + |b|. A product with random signs stands in for entries that can't be read."""
        A, b = self.system.A, self.system.b
        if A.readable:
            return self.terms.sizes
        signs = np.sign(noise_of(len(self.x)))
        return np.abs(A.times(signs * self.x)) + np.abs(b)

    @cached_property
    def rounding_level(self) -> float:
        """The norm of the rounding error in the residual, with its weights."""
        return RESIDUAL_ROUNDING * self.weighted_norm(self.sizes)

    @property
    def is_at_rounding(self) -> bool:
        """Whether the residual is as small as any x could make it."""
        nearly_solved = self.norm <= _NEARLY_SOLVED * self.weighted_norm(self.system.b)
        return nearly_solved and self.norm <= self.rounding_level < math.inf

    def floor(self, tol: float) -> float:
        """Return the rounding level if that reaches `tol`, and otherwise zero.

        Most solves are cleared by ||A|| ||x||, which takes no further pass over A.
        """
        system = self.system
        if system.A.readable and self.weights is None and "terms" not in vars(self):
            bound = system.matrix_norm * system.A.norm(self.x) + system.b_norm
            if RESIDUAL_ROUNDING * bound < tol:
                return 0.0
        return 0.0 if self.rounding_level < tol else self.rounding_level

    def weighted_norm(self, values: NDArray) -> float:
        with np.errstate(all="ignore"):
            return self.system.A.norm(values if self.weights is None else self.weights * values)

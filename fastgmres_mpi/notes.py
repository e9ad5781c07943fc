"""Remarks on a solve. Code tests a note's cause, and only the user sees its text."""

from enum import Enum
from typing import NamedTuple


class Cause(Enum):
    # Why a preconditioner was chosen.
    CHEAPEST = "chosen, as it is the cheapest that is likely to serve"
    LARGE = "chosen, as the system is large enough to repay its set-up"
    ROBUST = "chosen, as a pivoted LU is sure, and nothing else is likely to be cheaper"
    EARLIER_CHOICE = "chosen, as it was the choice before"
    FASTEST = "chosen, as it was the fastest"
    COUPLED = "chosen, as the fields form a saddle point"
    NODES = "chosen, as each node has several unknowns that are tightly coupled"
    MANY_SOLVES = "chosen, as there are enough solves to repay its set-up"
    GIVEN = "built from the recipe"
    LAGGED = "it was kept from earlier values, as that costs less than setting it up again"
    # Why it was never tried.
    DEARER = "another candidate seemed cheaper"
    EXCLUDED = "it was excluded"
    NO_GRADIENT = "no gradient was given"
    CURL_CURL = "the gradient shows a curl-curl matrix"
    NO_PRESSURE = "the matrix shows no pressure among transported unknowns"
    NOT_COUPLED = "the matrix is small, or shows no sign of several fields"
    # Why a solve left it.
    OVERTAKEN = "another candidate became cheaper for the solves to come"
    UNSURE = "it is too unsure for a KSP that can't switch to another"
    SLOW = "it was slow"
    UNSTABLE = "it is unstable"
    STAGNATED = "the solve stalled"
    NOT_FINITE = "it gave values that are not finite"
    # Why it could not be set up.
    FAILED = "its set-up failed"
    NO_TIME = "it would not be done within the time limit"
    STOPPING = "it was not begun, as the solve is being stopped"
    NO_MEMORY = "it needs about {:.0f} MB on a rank, and {:.0f} are free"
    OUT_OF_MEMORY = "it ran out of memory"
    NO_TRANSPOSE = "it has no transpose"
    NO_KERNELS = "it needs the C kernels, but the kernel is {}"
    NOT_ASSEMBLED = "it needs an assembled sparse matrix, such as aij, but this one is {}"
    NOT_SQUARE = "it needs a square matrix, with rows and columns distributed alike"
    TOO_MANY_NONZEROS = "a rank holds over 2^29 nonzeros; use more ranks"
    MATRIX_NOT_FINITE = "the matrix has entries that are not finite"
    ZERO_DIAGONAL = "the diagonal has zeros"
    ZERO_DIAGONAL_AT = "the diagonal has zeros: {} of {}, the first in row {} (counted from 0)"
    INDEFINITE = "the row sums show an indefinite operator"
    NO_SADDLE_POINT = "the diagonal has zeros, but the matrix is not a saddle point"
    NO_FIELDS = "no second field was found"
    NO_NODES = "no nodes with several unknowns were found"
    UNLIKE_BLOCKS = "its blocks are not of the kind that it needs"
    NO_COARSE_SPACE = "the matrix does not coarsen, as it is tiny or its diagonal dominates"
    NO_LIBRARY = "this PETSc has no {}"
    NOT_SYMMETRIC = "the matrix is not symmetric"
    TOO_MUCH_FILL = "its factors would be too many for 32-bit indices"
    NO_WORKSPACE = "its pivoting needed more workspace"
    SINGULAR_PATTERN = "the pattern of A is singular"
    SINGULAR_VALUES = "A is singular"
    LIBRARY_FAILED = "{} failed: {}"
    # On the system.
    SINGULAR = "A is singular to working precision"
    REORDERED = "A was reordered: {:.0%} of its entries joined two ranks, and about {:.0%} do now"
    PROJECTED = (
        "b was projected onto the range of A: {:.1e} of it lies outside, which no x can mend"
    )
    OPERATOR = "the preconditioner is built from A, as that serves better than the separate P"
    UNREADABLE = "no preconditioner could be built, as the entries of this {} matrix can't be read"
    COORDINATES_UNUSED = (
        "coordinates was not used, as it has a row for each row of A, not each node"
    )
    COORDINATES_NEED_FIELDS = (
        "coordinates was not used, as the vector field's rows are in doubt; give fields too"
    )
    WANTS_COORDINATES = (
        "A looks like the matrix of a solid; with coordinates, multigrid would have its rigid body "
        "modes and take far fewer cycles"
    )
    WANTS_GRADIENT = (
        "A looks like a curl-curl matrix of edge elements; with gradient and coordinates, it would "
        "get a far stronger preconditioner"
    )
    WANTS_VERTICES = "with coordinates beside gradient, the preconditioner would be far stronger"
    WANTS_FIELDS = "the fields were guessed from the matrix; if they are wrong, give them as fields"
    UNRELIABLE = "the error estimate is unreliable, as the solve or its correction did not converge"
    ERROR_TOO_LARGE = "x may not be accurate: its error{} is about {:.0e}, and could not be lowered"
    ERROR_UNKNOWN = "x may not be accurate: the error estimate is unreliable, as {}"
    SENSITIVE = (
        "x may not be accurate: A is so ill-conditioned that rounding b changes x by about {:.0e}"
    )
    REAL_FORM = (
        "A is complex and this PETSc is real, so it was solved in its real form, which has twice "
        "the rows; a complex PETSc is faster"
    )
    COMPLEX_B = "b is complex and this PETSc is real, so its two parts were two right-hand sides"
    NOT_IN_REAL_FORM = "{} was not used, as the real form of a complex A has no place for it"
    OVERRIDDEN = "the option -{} {} has overridden the argument {}={!r}"
    IDLE = (
        "{} solves in a row took no step, as the initial guess already met the tolerance for a new "
        "right-hand side; if x should have changed, {}"
    )
    BAD_GUESS = "x0 was left out: its residual is far larger than b"
    ROW_SCALES = (
        "the rows of A differ so much in scale that ||b - A x|| hid the small ones, which {}"
    )


class Note(NamedTuple):
    cause: Cause
    values: tuple = ()
    subject: str = ""
    """The preconditioner that it is about, if any."""

    def __str__(self) -> str:
        text = self.cause.value.format(*self.values)
        return f"{self.subject}: {text}" if self.subject else text

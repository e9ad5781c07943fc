"""The one record of what a matrix shows. Every rank gets the same numbers."""

from functools import cached_property
from typing import NamedTuple

from numpy.typing import NDArray
from petsc4py import PETSc

from ..fields.hints import Hints
from ..fields.modes import Modes
from ..fields.nodes import Nodes, interleaved
from ..fields.points import apply_coordinates
from ..fields.roles import Role
from ..fields.unknowns import Unknowns
from ..machine.alike import power
from ..petsc.algebra import is_symmetric
from ..petsc.rows import ASSEMBLED, is_readable, local_rows
from .block_size import block_size
from .neighbourhood import Neighbourhood
from .row_sums import RowSums
from .statistics import Signs, Statistics, mixed_type, statistics

# A row whose sum is below this share of its diagonal leaves constants almost alone.
_BALANCED = 0.02
# Multigrid fails if about this many of the smoothest modes have a negative energy.
_INDEFINITE = 15
# Neighbourhoods grow from these fractions of the rows. None is simple, so they lie off the walls.
_SEEDS = 0.3719, 0.6143, 0.8317
# Below this many nonzeros, without and with zeros on the diagonal, a factorisation costs about as
# little as a search for fields and the set-up of their preconditioner.
_FEW = 100_000, 50_000
# With less asymmetry, or more entries that have a mirror image, no unknown is merely transported.
_ASYMMETRY, _MIRRORED = 0.3, 0.95


class Inherited(NamedTuple):
    """What a block knows from the matrix that it is a part of. Each array has its rows."""

    modes: Modes | None = None
    components: NDArray | None = None
    """A label for each component of each field, if there are several."""
    sizes: NDArray | None = None
    """For a matrix that was decoupled: how large each unknown's coefficients were."""


class Facts:
    """Collective, and so is each property. It raises InputError for a hint that doesn't fit.

    The arguments but the last are those of `Unknowns`.
    """

    def __init__(
        self,
        P: PETSc.Mat,
        hints: Hints | None = None,
        given: PETSc.Mat | None = None,
        dm: PETSc.DM | None = None,
        offered: NDArray | None = None,
        inherited: Inherited | None = None,
    ) -> None:
        self.unknowns = Unknowns(P, hints, given, dm, offered)
        apply_coordinates(self.unknowns)
        self.inherited = inherited or Inherited()
        self.comm = self.unknowns.comm
        self.n = P.getSize()[0]
        self.ranks = self.comm.size
        self.sparse = P.getType() in ASSEMBLED
        self.readable = is_readable(P)
        self.curl_curl = self.unknowns.hints.gradient is not None
        self.has_modes = bool(self.unknowns.modes or P.getNearNullSpace())
        self.has_sought_modes = False

    @property
    def P(self) -> PETSc.Mat:
        return self.unknowns.P

    def forget(self) -> None:
        """Drop all that was found from the values of the matrix."""
        self.unknowns.forget()
        for name, member in vars(Facts).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    @cached_property
    def row_sums(self) -> RowSums:
        """For a matrix that can be read."""
        return RowSums(self.P)

    @property
    def nnz(self) -> int:
        return self.unknowns.nnz if self.readable else self.n

    @property
    def zeros(self) -> int:
        """On the diagonal."""
        return self.row_sums.zeros if self.readable else 0

    @property
    def finite(self) -> bool:
        return not self.readable or self.row_sums.are_finite

    @property
    def has_constant_null_space(self) -> bool:
        return self.readable and self.row_sums.are_zero

    @cached_property
    def diffusive(self) -> bool:
        """Whether most rows sum to about zero, so that smooth errors are slow to go."""
        return self.readable and self.row_sums.share_below(_BALANCED) > 0.5

    @cached_property
    def indefinite(self) -> bool:
        shift = self.row_sums.shift if self.readable and not self.curl_curl else 0
        if shift * self.n <= _INDEFINITE:
            return False
        return shift * power(self.n, 2 / (self.dimension or 3)) > _INDEFINITE

    @cached_property
    def symmetric(self) -> bool:
        return is_symmetric(self.P)

    @cached_property
    def block_size(self) -> int:
        """The unknowns at each node, as the Mat declares them or else as its entries show."""
        if self.P.getBlockSize() > 1:
            return self.P.getBlockSize()
        with local_rows(self.P) as rows:
            return block_size(rows, self.comm)

    @cached_property
    def nodes(self) -> Nodes:
        """For a matrix whose rows can be searched. Each row may be a node of its own."""
        if self.unknowns.nodes:
            return self.unknowns.nodes
        with local_rows(self.P) as rows:
            return interleaved(rows, self.comm, self.block_size)

    def adopt(self, modes: Modes | None) -> None:
        """Keep the outcome of a search for the rigid body modes, also for new values."""
        self.has_sought_modes = True
        self.inherited = self.inherited._replace(modes=modes)
        self.modes = modes

    @cached_property
    def modes(self) -> Modes | None:
        """A near-null space for all rows, from the hints or from a larger matrix."""
        return self.inherited.modes or self.unknowns.modes_of_all

    @property
    def dimension(self) -> int | None:
        """2 or 3, by how fast a neighbourhood grows. None for a graph that is no mesh."""
        return self._neighbourhood.dimension if self.unknowns.searchable else None

    @property
    def is_plane(self) -> bool:
        """Whether it is the mesh of a surface."""
        return self.unknowns.searchable and self._neighbourhood.is_plane(self.nnz)

    @cached_property
    def solid(self) -> bool:
        """Whether it is a mesh whose separators are too large for a plane's.

        One neighbourhood may lie along an edge of a solid. With several fields, more have a say.
        """
        if not (self.dimension or (self.may_be_coupled and self.unknowns.search.worthwhile)):
            return False
        if not self.is_plane:
            return True
        others = _SEEDS[1:] if self.may_be_coupled else ()
        return not all(self._neighbourhood_at(share).is_plane(self.nnz) for share in others)

    @property
    def statistics(self) -> Statistics:
        return self._sample[0]

    @property
    def signs(self) -> Signs:
        return self._sample[1]

    @property
    def has_nodes(self) -> bool:
        """Whether most nodes have several unknowns."""
        nodes = self.unknowns.nodes if self.unknowns.searchable else None
        return bool(nodes and nodes.size > 1)

    @cached_property
    def mixed_type(self) -> float:
        """It is near 1 for one elliptic unknown among transported ones, and else near 0."""
        asymmetry, mirrored = self.statistics.asymmetry, self.statistics.mirrored
        may_transport = asymmetry >= _ASYMMETRY and mirrored <= _MIRRORED
        if not may_transport or self.structurally_unsymmetric or not self.has_nodes:
            return 0.0
        with local_rows(self.P) as rows:
            return mixed_type(rows, self.nodes, self.comm)

    @property
    def dense(self) -> bool:
        """Whether it has a few dense rows."""
        return self.sparse and self.unknowns.dense is not None

    @property
    def has_pressure(self) -> bool:
        """Whether a sample shows unknowns that are coupled as a pressure is to a velocity."""
        return self.unknowns.searchable and self.unknowns.search.one_sided

    @cached_property
    def may_be_coupled(self) -> bool:
        """Whether it shows a sign of several fields that need a block preconditioner."""
        return bool((self.zeros or self._large or self._hinted) and self._shows_fields)

    @property
    def suggests_fields(self) -> bool:
        """Whether it has any sign of a second field. That takes no search."""
        has_sign = self.zeros or self._hinted or self.signs.are_odd
        return bool(has_sign and self.finite and self.unknowns.searchable)

    @cached_property
    def roles(self) -> NDArray | None:
        """Each row's, if it plainly is a saddle point, of any size."""
        known = self.unknowns
        clear = self._shows_fields and known.splitting.clear and known.counts[Role.DUAL]
        return known.splitting.roles if clear else None

    @cached_property
    def saddle_point(self) -> bool:
        """Whether it plainly is a large one. A stabilised one in the plane does not count."""
        if not (self._large and self.may_be_coupled):
            return False
        hard = self.tightly_coupled or self.solid
        return hard and self.unknowns.splitting.clear

    @property
    def tightly_coupled(self) -> bool:
        """Whether the coupling between two fields outweighs the diagonal."""
        return bool(self.zeros) or self.unknowns.search.tight

    @property
    def has_second_field(self) -> bool:
        """It takes the whole search for fields."""
        counts = self.unknowns.counts
        return bool(counts[Role.DUAL] or counts[Role.DENSE] or self.unknowns.declared.number > 1)

    @property
    def structurally_unsymmetric(self) -> bool:
        """Whether the diagonal has zeros, and most entries have no mirror image."""
        return bool(self.zeros) and self.statistics.mirrored < 0.5

    @cached_property
    def _sample(self) -> tuple[Statistics, Signs]:
        if not (self.unknowns.searchable and self.finite):
            return Statistics(), Signs()
        with local_rows(self.P) as rows:
            return statistics(rows, self.row_sums.diagonal, self.row_sums.sums, self.comm)

    @property
    def _hinted(self) -> bool:
        return self.unknowns.hints.fields is not None and self.unknowns.declared.number > 1

    @cached_property
    def _shows_fields(self) -> bool:
        is_sure = self.zeros or self._hinted
        return self.suggests_fields and bool(is_sure or self.unknowns.may_be_coupled)

    @property
    def _large(self) -> bool:
        return self.nnz > _FEW[self.zeros > 0]

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return self._neighbourhood_at(_SEEDS[0])

    def _neighbourhood_at(self, share: float) -> Neighbourhood:
        """It grows from no Dirichlet row, and through no dense one."""
        row_sums = self.row_sums
        first, end = self.P.getOwnershipRange()
        row = int(share * self.n)
        seed = row_sums.first_coupled(row - first) if first <= row < end else -1
        with self.unknowns.rows() as (rows, halo):
            return Neighbourhood(rows, halo, seed, self.unknowns.dense)

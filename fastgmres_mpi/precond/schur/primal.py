"""Chooses the solver of the first block, F, of a block preconditioner."""

from collections.abc import Iterator
from functools import partial

from ...facts.record import Facts
from ..base import Maker, Preconditioner
from ..block_ilu import NodalILU
from ..combinators.changed import Shifted
from ..multilevel.multigrid import Multigrid, Relaxation
from ..multilevel.rigid import seek_rigid_body_modes
from ..probe import convergence_factor

# A matrix needs multigrid if this share of its rows sum to less than this share of their diagonal.
_STIFF_ROWS, _STIFF_SUM = 0.1, 0.25
# A solver gives way to the next if each step leaves this share of the residual. Multigrid leaves
# 0.3 of it in Stokes flow, up to 0.7 where convection only slows it, and over 0.9 where it fails.
_POOR = 0.85
# This share of the diagonal holds a solid that floats. Its rotations would otherwise have an energy
# of rounding errors, which the coarsest level would invert.
_SHIFT = 1e-5


def is_stiff(facts: Facts) -> bool:
    """Collective."""
    return facts.row_sums.share_below(_STIFF_SUM) > _STIFF_ROWS


def solvers_for(facts: Facts, needs_multigrid: bool, is_bordered: bool) -> Iterator[Maker]:
    """Collective. Yield them in the order in which to try them."""
    if not needs_multigrid:
        yield Relaxation
        return
    # On a stout body the other block sets the number of steps, and the search would not pay.
    seek_rigid_body_modes(facts, only_slender=True)
    if facts.modes:
        yield partial(Shifted, _SHIFT, Multigrid) if is_bordered else Multigrid
        return
    # Without its near-null space, the cycles on a vector field's separate components do as well as
    # those on all of it, and read a third of the entries.
    yield partial(Multigrid, separate_components=facts.inherited.components is not None)
    if not (facts.diffusive and facts.symmetric):
        yield partial(NodalILU, overlap=1)


def serves(M: Preconditioner, facts: Facts) -> bool:
    """Collective."""
    return convergence_factor(M, facts.P) < _POOR

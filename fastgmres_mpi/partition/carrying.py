"""Takes what is known of a matrix's unknowns along to a reordered copy."""

from ..facts.record import Facts, Inherited
from ..fields.hints import Carried, Hints
from ..fields.modes import Modes
from .reordering import Reordering


def hints_for(order: Reordering, facts: Facts) -> Hints:
    """Collective. `facts` are those of the matrix in its old order."""
    known = facts.unknowns
    fields = None if known.hints.fields is None else order.forward(known.declared.labels)
    carried = Carried(order.nodes, _moved(order, known.modes), tuple(known.notes))
    if known.gradient is None:
        return Hints(fields, carried=carried)
    gradient = order.forward_rows(known.gradient)
    return Hints(fields, known.hints.coordinates, gradient, carried=carried)


def facts_for(order: Reordering, facts: Facts) -> Facts:
    """Collective."""
    modes, *arrays = facts.inherited
    moved = (None if array is None else order.forward(array) for array in arrays)
    inherited = Inherited(_moved(order, modes), *moved)
    return Facts(order.A, hints_for(order, facts), inherited=inherited)


def _moved(order: Reordering, modes: Modes | None) -> Modes | None:
    return modes and Modes(order.forward(modes.vectors), order.forward(modes.nodes), modes.block)

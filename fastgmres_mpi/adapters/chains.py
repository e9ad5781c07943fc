"""Runs PETSc's maps between Vecs, such as MatMult, on our arrays."""

import ctypes
from collections.abc import Callable

from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..native import structs
from ..petsc import compat
from ..petsc.vectors import read, write

VecMap = Callable[[PETSc.Vec, PETSc.Vec], None]

_NOTHING = structs.Map()


def lends(vec: PETSc.Vec) -> bool:
    """Whether it can stand on one of our arrays, which have no room for ghost entries."""
    if (kind := vec.getType()) != "mpi":
        return kind == "seq"
    with vec.localForm() as ghosted:
        return not ghosted


def in_c(name: str, obj: PETSc.Object) -> structs.Map:
    return structs.Map(compat.function(name), obj.handle)


class Chains:
    def __init__(self, b: PETSc.Vec, x: PETSc.Vec, slots: int) -> None:
        self._vecs = x.duplicate(), b.duplicate(), b.duplicate()
        self.lend = lends(b) and lends(x)
        lending = map(compat.function, ("VecPlaceArray", "VecResetArray"))
        fixed = *(vec.handle for vec in self._vecs), *lending
        chains = [structs.Chain(_NOTHING, _NOTHING, *fixed) for _ in range(slots)]
        self._slots = [(chain, structs.Map(None, ctypes.addressof(chain))) for chain in chains]

    def run(self, v: NDArray, out: NDArray, first: VecMap, second: VecMap | None = None) -> None:
        """out = second(first(v)), in place where the vector type allows."""
        source, between, target = self._vecs
        if self.lend:
            source.placeArray(v)
            target.placeArray(out)
        else:
            write(v, source)
        try:
            if second:
                first(source, between)
                second(between, target)
            else:
                first(source, target)
        finally:
            if self.lend:
                source.resetArray()
                target.resetArray()
        if not self.lend:
            read(target, out)

    def for_c(self, slot: int, maps: list[structs.Map]) -> int:
        """The address of a Map that does as `run`, with up to two of PETSc's. It fills the slot."""
        chain, whole = self._slots[slot]
        chain.first, chain.second = (*maps, _NOTHING, _NOTHING)[:2]
        whole.apply = native.pointer_to(native.routine("run_chain")) if maps else None
        return ctypes.addressof(whole)

    def destroy(self) -> None:
        for vec in self._vecs:
            vec.destroy()

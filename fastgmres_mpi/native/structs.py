"""Mirrors of the structs in c/common.h, under the same names."""

from ctypes import Structure, c_double, c_int64, c_size_t, c_uint64, c_void_p
from typing import Any


def _fields(**types: Any) -> list[tuple[str, Any]]:
    return list(types.items())


class Sketch(Structure):
    _fields_ = _fields(
        key=c_uint64, first=c_int64, size=c_int64, run=c_int64, sums=c_void_p, drawn=c_void_p
    )


class CSR(Structure):
    _fields_ = _fields(rows=c_int64, starts=c_void_p, columns=c_void_p, values=c_void_p)


class Equations(Structure):
    _fields_ = _fields(
        own=CSR, ghost=CSR, first=c_int64, block=c_int64, diagonal=c_void_p, sums=c_void_p,
        signs=c_void_p, sizes=c_void_p, row_norms=c_void_p, kept=c_void_p,
    )  # fmt: skip


class Piece(Structure):
    _fields_ = _fields(A=CSR, targets=c_void_p, numbers=c_void_p)


class Sliced(Structure):
    _fields_ = _fields(
        words=c_int64, index=c_void_p, slots=c_void_p, loose=c_void_p, chain=c_void_p,
        entries=c_int64,
    )  # fmt: skip


class Marks(Structure):
    _fields_ = _fields(count=c_int64, offsets=c_void_p)


class Transport(Structure):
    _fields_ = _fields(
        send=c_void_p, receive=c_void_p, wait_all=c_void_p, comm=c_size_t,
        request_size=c_int64, status_size=c_int64,
    )  # fmt: skip


class Routes(Structure):
    _fields_ = _fields(
        mpi=Transport, owners=c_int64, users=c_int64, lists=c_void_p, scratch=c_void_p
    )


class Messages(Structure):
    _fields_ = _fields(
        routes=c_void_p, to_users=c_int64, outbox=c_void_p, inbox=c_void_p,
        sent=c_void_p, received=c_void_p, width=c_int64, type=c_size_t, size=c_int64,
    )  # fmt: skip


class Sum(Structure):
    _fields_ = _fields(allreduce=c_void_p, type=c_size_t, operation=c_size_t, comm=c_size_t)


class Matrix(Structure):
    _fields_ = _fields(
        length=c_int64, own=Sliced, ghost=Sliced,
        borders=c_int64, border_at=c_void_p, far=c_void_p,
        sends=c_int64, send_from=c_void_p, outbox=c_void_p, inbox=c_void_p, halo=Messages,
    )  # fmt: skip


class Triangles(Structure):
    _fields_ = _fields(lower=Sliced, upper=Sliced, pivots=c_void_p)


class Overlap(Structure):
    _fields_ = _fields(
        triangles=c_void_p, sends=c_int64, ghosts=c_int64, send_from=c_void_p, ghost_at=c_void_p,
        outbox=c_void_p, inbox=c_void_p, halo=Messages, back=Messages,
        gathers=c_int64, adds=c_int64,
    )  # fmt: skip


class Map(Structure):
    _fields_ = _fields(apply=c_void_p, context=c_void_p)


class Scaled(Structure):
    _fields_ = _fields(solve=Map, inverses=Sliced, after=c_int64, length=c_int64, work=c_void_p)


class Chain(Structure):
    _fields_ = _fields(
        first=Map, second=Map, source=c_void_p, between=c_void_p, target=c_void_p,
        place_array=c_void_p, reset_array=c_void_p,
    )  # fmt: skip


class Operator(Structure):
    _fields_ = _fields(matrix=c_void_p, left=Map, right=Map, work=c_void_p)


class GaussSeidel(Structure):
    _fields_ = _fields(upper=c_void_p, lower=Sliced, excess=c_void_p)


class Transposed(Structure):
    _fields_ = _fields(
        forward=c_void_p, lower=Marks, upper=Marks, ghost=Marks, ghosts=c_int64, reverse=Messages
    )


class Smoother(Structure):
    _fields_ = _fields(
        smooth=c_void_p, finish_product=c_void_p, begin_product=c_void_p,
        context=c_void_p, scales=c_void_p,
    )  # fmt: skip


class Dense(Structure):
    _fields_ = _fields(length=c_int64, entries=c_void_p)


class Prolongator(Structure):
    _fields_ = _fields(starts=c_void_p, places=c_void_p, weights=c_void_p)


class Level(Structure):
    _fields_ = _fields(
        length=c_int64, extent=c_int64, row_at=c_void_p, width=c_int64,
        smoothers=Smoother * 2, solvers=Map * 2,
        r=c_void_p, x=c_void_p, w=c_void_p, z=c_void_p, t=c_void_p, P=Prolongator, next=c_void_p,
        guests=c_int64, guest_at=c_void_p, parcels=c_void_p, arrive=Messages, leave=Messages,
        steps=c_int64, smooths_first=c_int64, weight=c_double, sum=Sum,
    )  # fmt: skip


class Hessenberg(Structure):
    _fields_ = _fields(
        m=c_int64, H=c_void_p, R=c_void_p, sines=c_void_p, g=c_void_p, rest=c_void_p,
        cosines=c_void_p, residuals=c_void_p,
    )  # fmt: skip


class Arnoldi(Structure):
    _fields_ = _fields(
        hessenberg=c_void_p, length=c_int64, stride=c_int64, opened_at=c_int64,
        V=c_void_p, work=c_void_p, dots=c_void_p, combine=c_void_p,
        eps=c_double, cancels=c_double, least_size=c_double,
        size=c_double, eta=c_double, pivot=c_double, inner_residual=c_double,
        sum=Sum, steps=c_int64, sums=c_int64, stop=c_double, save=c_double,
    )  # fmt: skip


class QR(Structure):
    _fields_ = _fields(
        length=c_int64, most=c_int64,
        columns=c_void_p, rhs=c_void_p, r=c_void_p, r_inverse=c_void_p,
        norms=c_void_p, residuals=c_void_p, conditions=c_void_p,
    )  # fmt: skip


ALL = [kind for kind in Structure.__subclasses__() if kind.__module__ == __name__]

"""The prototypes of the C functions, for ctypes. A test compares them with the sources in `c/`."""

from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any, NamedTuple

INT = c_int64
REAL = c_double
POINTER = c_void_p
STATUS = c_int
"""Zero after a success."""
VOID = None


class Signature(NamedTuple):
    result: Any
    arguments: dict[str, Any]


def _function(result: Any, /, **arguments: Any) -> Signature:
    """An argument whose name is a keyword of Python's ends in an underscore."""
    return Signature(result, arguments)


# fmt: off
SIGNATURES = {
    "dots": _function(VOID, n=INT, m=INT, V=POINTER, stride=INT, count=INT, out=POINTER),
    "combine": _function(VOID, n=INT, m=INT, V=POINTER, stride=INT, count=INT, weights=POINTER,
        out=POINTER),
    "recur": _function(VOID, n=INT, w=POINTER, x=POINTER, previous=POINTER, c=POINTER,
        sketch=POINTER, out=POINTER),
    "mapped_steps": _function(STATUS, map=POINTER, n=INT, B=POINTER, stride=INT, k=INT, count=INT,
        c=POINTER, sketch=POINTER, sums=POINTER),
    "run_chain": _function(STATUS, context=POINTER, in_=POINTER, out=POINTER),
    "project": _function(STATUS, a=POINTER),
    "fgmres_steps": _function(STATUS, a=POINTER, Z=POINTER, precondition=POINTER, apply=POINTER,
        end=INT, floor=REAL, tiny=REAL),
    "back_substitute": _function(VOID, s=POINTER, m=INT, y=POINTER),
    "qr_extend": _function(INT, qr=POINTER, k=INT, end=INT, limit=REAL, target=REAL),
    "qr_solve": _function(VOID, qr=POINTER, k=INT, y=POINTER),
    "solve_triangles": _function(STATUS, context=POINTER, in_=POINTER, out=POINTER),
    "solve_overlap": _function(STATUS, context=POINTER, in_=POINTER, out=POINTER),
    "solve_scaled": _function(STATUS, context=POINTER, in_=POINTER, out=POINTER),
    "multiply": _function(STATUS, A=POINTER, x=POINTER, out=POINTER),
    "steps": _function(STATUS, op=POINTER, B=POINTER, stride=INT, k=INT, count=INT, c=POINTER,
        sketch=POINTER, sums=POINTER),
    "narrow_rows": _function(VOID, length=INT, row_at=POINTER, in_=POINTER, out=POINTER),
    "widen_rows": _function(VOID, n=INT, place=POINTER, in_=POINTER, factor=REAL, out=POINTER),
    "parse_lines": _function(INT, p=POINTER, length=INT, indices=INT, reals=INT, limits=POINTER,
        rows=POINTER, columns=POINTER, values=POINTER),
    "handle_once": _function(VOID, number=INT),
    "period": _function(INT, A=POINTER),
    "is_chained": _function(INT, A=POINTER),
    "levels": _function(VOID, A=POINTER, level=POINTER, before=POINTER),
    "diagonal": _function(VOID, A=POINTER, out=POINTER),
    "nodes": _function(INT, A=POINTER, longest=INT, node=POINTER),
    "sor_factors": _function(STATUS, A=POINTER, node=POINTER, omega=REAL, lu=POINTER,
        pivots=POINTER, diagonal=POINTER, entry_of=POINTER),
    "lu_factors": _function(STATUS, F=POINTER, total=INT, starts=POINTER, columns=POINTER,
        lu=POINTER, pivots=POINTER),
    "cholesky_factors": _function(VOID, F=POINTER, starts=POINTER, columns=POINTER, lu=POINTER,
        pivots=POINTER),
    "apply_levels": _function(STATUS, level=POINTER, style=INT, n=INT, place=POINTER, v=POINTER,
        z=POINTER),
    "relax": _function(STATUS, level=POINTER, style=INT),
    "smooth": _function(STATUS, gs=POINTER, from_zero=INT, r=POINTER, x=POINTER, s=POINTER),
    "finish_product": _function(STATUS, gs=POINTER, x=POINTER, s=POINTER),
    "smooth_transposed": _function(STATUS, t=POINTER, from_zero=INT, r=POINTER, x=POINTER,
        s=POINTER),
    "begin_transposed": _function(STATUS, t=POINTER, x=POINTER, s=POINTER),
    "finish_transposed": _function(STATUS, t=POINTER, x=POINTER, s=POINTER),
    "mark_slices": _function(INT, M=POINTER, offsets=POINTER),
    "multiply_dense": _function(STATUS, A=POINTER, in_=POINTER, out=POINTER),
    "multiply_dense_panel": _function(STATUS, A=POINTER, in_=POINTER, out=POINTER),
    "multiply_panel": _function(VOID, own=POINTER, ghost=POINTER, x=POINTER, far=POINTER,
        out=POINTER),
    "panel_dots": _function(VOID, n=INT, m=INT, V=POINTER, stride=INT, out=POINTER),
    "panel_combine": _function(VOID, n=INT, m=INT, V=POINTER, stride=INT, weights=POINTER,
        out=POINTER),
    "smooth_panel": _function(STATUS, gs=POINTER, from_zero=INT, r=POINTER, x=POINTER, s=POINTER),
    "finish_panel": _function(STATUS, gs=POINTER, x=POINTER, s=POINTER),
    "match_sums": _function(STATUS, gs=POINTER, row_at=POINTER, sums=POINTER, pivots=POINTER,
        x=POINTER, w=POINTER),
    "multiply_csr": _function(INT, A=POINTER, B=POINTER, C=POINTER, D=POINTER, targets=INT,
        room=INT, out_starts=POINTER, out_columns=POINTER, out_values=POINTER),
    "jacobi_step": _function(VOID, P=POINTER, T=POINTER, factors=POINTER, most=INT, least=REAL,
        unknown=POINTER, block=INT),
    "relax_window": _function(REAL, A=POINTER, diagonal=POINTER, first=INT, n=INT, x=POINTER),
    "grow": _function(INT, own=POINTER, ghost=POINTER, far=POINTER, labels=POINTER),
    "match": _function(INT, A=POINTER, row_of=POINTER, u=POINTER, v=POINTER),
    "members": _function(VOID, n=INT, group=POINTER, count=INT, starts=POINTER, rows=POINTER),
    "pair": _function(INT, A=POINTER, links=POINTER, group=POINTER, count=INT, groups=POINTER,
        starts=POINTER, rows=POINTER, bound=REAL),
    "survey": _function(INT, own=POINTER, ghost=POINTER, diagonal=POINTER, sums=POINTER,
        sizes=POINTER),
    "raise_pivots": _function(VOID, A=POINTER, block=INT, diagonal=POINTER, pivots=POINTER,
        cursor=POINTER),
    "link": _function(INT, A=POINTER, ghost=POINTER, signs=POINTER, sizes=POINTER, sums=POINTER,
        kept=POINTER, scale=REAL, links=POINTER, cursor=POINTER, group=POINTER, groups=POINTER),
    "couplings": _function(VOID, A=POINTER, rows=POINTER, mirror=POINTER, own=INT, left=POINTER,
        right=POINTER, cursor=POINTER, weights=POINTER, sums=POINTER),
    "mark_coupled": _function(VOID, A=POINTER, own=INT, coupled=POINTER),
    "residual_terms": _function(VOID, own=POINTER, ghost=POINTER, count=INT, ghosts=INT, b=POINTER,
        x=POINTER, far=POINTER, r=POINTER, sizes=POINTER, measures=POINTER),
    "within_labels": _function(VOID, A=POINTER, of_rows=POINTER, of_columns=POINTER, starts=POINTER,
        columns=POINTER, values=POINTER),
    "count_blocks": _function(VOID, A=POINTER, first=INT, largest=INT, count=INT, windows=POINTER,
        seen=POINTER, counts=POINTER),
    "invert_blocks": _function(VOID, A=POINTER, nodes=INT, starts=POINTER, inverses=POINTER,
        column_sums=POINTER, coupled=POINTER),
    "scale_blocks": _function(INT, A=POINTER, nodes=INT, starts=POINTER, inverses=POINTER,
        blocks=INT, block_of=POINTER, edges=POINTER, square=INT, room=INT, out_starts=POINTER,
        out_columns=POINTER, out_values=POINTER),
    "gather_rows": _function(VOID, own=POINTER, ghost=POINTER, count=INT, rows=POINTER,
        indices=POINTER, columns=POINTER, values=POINTER),
    "place_rows": _function(VOID, n=INT, rows=POINTER, starts=POINTER, columns=POINTER,
        values=POINTER, first=INT, order=POINTER, own_starts=POINTER, own_columns=POINTER,
        own_values=POINTER, far_starts=POINTER, far_columns=POINTER, far_values=POINTER),
    "galerkin": _function(INT, A=POINTER, count=INT, starts=POINTER, rows=POINTER, targets=INT,
        group=POINTER, square=INT, width=INT, left=POINTER, right=POINTER, trace=INT, room=INT,
        out_starts=POINTER, out_columns=POINTER, out_values=POINTER),
    "pack": _function(STATUS, A=POINTER, part=INT, length=INT, row_at=POINTER, place=POINTER,
        factor=REAL, left=POINTER, right=POINTER, out=POINTER),
}
# fmt: on

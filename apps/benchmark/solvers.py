"""The solvers that are raced. A peer is a line of PETSc options."""

from typing import NamedTuple

from fastgmres_mpi.bench.solvers import PEERS


class Solver(NamedTuple):
    name: str
    options: str = ""
    """Without any, the solver is `fastgmres_mpi.Solver` with its defaults."""
    given: tuple[str, ...] = ()
    """What it is told besides A and b. `problem.Problem` has the names."""
    needs: str = ""
    """A fact about the matrix, without which it does not run: "symmetric" or "positive"."""
    mat_type: str = ""
    """A format for its products. The conversion is not timed. A "shell" counts them."""
    has_tolerance: bool = True
    """If not, our solver aims at the error, as it does by default."""
    lag: int = 0
    """If not 0, the preconditioner is renewed only when a solve has taken so many steps in vain."""
    in_turn: bool = False
    """It takes several right-hand sides one at a time."""


OURS = Solver("fastgmres")
HINTED = Solver("fastgmres with hints", given=("hints",))
NO_RTOL = Solver("fastgmres with no rtol", has_tolerance=False)
SPLU = Solver("splu")
"""SciPy's, which `blocks.py` knows by its name."""
FASTGMRES = "-ksp_type python -ksp_python_type fastgmres_mpi.FastGMRES"
AUTO = Solver("auto", f"{FASTGMRES} -pc_type python -pc_python_type fastgmres_mpi.Auto")

RIGHT = "-ksp_pc_side right"
_GMRES = f"-ksp_type gmres -ksp_gmres_restart 100 {RIGHT}"
_CG = "-ksp_type cg -ksp_norm_type unpreconditioned"
# Iterative refinement, in which a solve that needs none costs one product more than preonly.
_REFINED = "-ksp_type richardson -ksp_norm_type unpreconditioned -ksp_max_it 30"
_MUMPS = "-pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 300 -mat_mumps_icntl_24 1"
_MINIMUM_DEGREE = "-mat_mumps_icntl_7 6"


def _boomeramg(prefix: str = "", aggressive_levels: int = 0, threshold: float = 0.5) -> str:
    """The settings keep the coarse matrices sparse in three dimensions."""
    settings = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    settings |= {"strong_threshold": threshold, "agg_nl": aggressive_levels}
    words = (f"-{prefix}pc_hypre_boomeramg_{key} {value}" for key, value in settings.items())
    return f"-{prefix}pc_type hypre {' '.join(words)}"


ILU, HYPRE, AGGRESSIVE, GAMG = (
    Solver(name, f"{PEERS[name]} {RIGHT}") for name in ("ilu", "hypre", "hypre-aggressive", "gamg")
)
CG = [
    Solver("cg-hypre-aggressive", f"{_CG} {_boomeramg('', 1)}", needs="positive"),
    Solver("cg-hypre", f"{_CG} {_boomeramg()}", needs="positive"),
    Solver("cg-icc", f"{_CG} -pc_type bjacobi -sub_pc_type icc", needs="positive"),
    Solver("cg-gamg", f"{_CG} -pc_type gamg", needs="positive"),
]
ITERATIVE = [*CG, AGGRESSIVE, ILU, HYPRE, GAMG]

_CHOLESKY, _LU = (f"{_REFINED} -pc_type {kind} {_MUMPS}" for kind in ("cholesky", "lu"))
LU = Solver("lu-amd", f"{_LU} {_MINIMUM_DEGREE}")
DIRECT = [
    Solver("cholesky-amd", f"{_CHOLESKY} {_MINIMUM_DEGREE}", needs="symmetric"),
    Solver("cholesky", _CHOLESKY, needs="symmetric"),
    LU,
    Solver("lu", _LU),
]

_U, _P = "fieldsplit_0_", "fieldsplit_1_"
_SPLIT = (
    f"{_GMRES} -pc_type fieldsplit -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type upper "
    f"-{_U}ksp_type preonly -{_P}ksp_type preonly"
)
_SELFP = f"{_SPLIT} -pc_fieldsplit_schur_precondition selfp"
_LSC = f"-pc_fieldsplit_schur_precondition self -{_P}pc_type lsc -{_P}pc_lsc_scale_diag"
_WITH_SCHUR = "fields", "schur"
FLOW = [
    Solver("mass-hypre", f"{_SPLIT} {_boomeramg(_U, 1)} -{_P}pc_type bjacobi", _WITH_SCHUR),
    Solver("mass-gamg", f"{_SPLIT} -{_U}pc_type gamg -{_P}pc_type bjacobi", _WITH_SCHUR),
    Solver(
        "lsc",
        f"{_SPLIT} {_boomeramg(_U, 1)} {_LSC} -{_P}lsc_ksp_type preonly {_boomeramg(_P + 'lsc_')}",
        ("fields",),
    ),
]
DARCY = [Solver("selfp", f"{_SELFP} -{_U}pc_type bjacobi {_boomeramg(_P)}", ("fields",))]
BIOT = [
    Solver("fixed-stress", f"{_SPLIT} -{_U}pc_type gamg {_boomeramg(_P)}", (*_WITH_SCHUR, "modes"))
]
MATCHING = [
    Solver(
        "matching",
        f"{_SPLIT} -{_U}pc_type bjacobi -{_P}pc_type none {_boomeramg('factor_', 1)}",
        ("fields", "factor"),
    )
]
SOLID = [Solver("cg-gamg-modes", f"{_CG} -pc_type gamg", ("modes",), "positive")]
CURL = [Solver("cg-ams", f"{_CG} -pc_type hypre -pc_hypre_type ams", ("gradient",), "positive")]

_BCGS = f"-ksp_type bcgs {RIGHT}"
_CPR = f"-pc_type none {_boomeramg('pressure_', threshold=0.25)} -smoother_pc_type bjacobi"
BLOCK_CPR = Solver("block-cpr", f"{_BCGS} {_CPR}", ("blocks", "pressure"), mat_type="baij")
BLOCK_ILU = Solver("block-ilu", f"{_BCGS} -pc_type bjacobi", ("blocks",), mat_type="baij")
CHOLESKY_OF_BLOCKS = DIRECT[1]._replace(given=("blocks",))
SELFP_ASM = Solver("selfp-asm", f"{_SELFP} -{_U}pc_type asm {_boomeramg(_P)}", ("fields",))

_LOW_RANK = "-mat_mumps_icntl_14 60 -mat_mumps_icntl_35 2 -mat_mumps_cntl_7 1e-3"
WAVES = [
    Solver("low-rank", f"{_GMRES} -pc_type cholesky -pc_factor_mat_solver_type mumps {_LOW_RANK}"),
    Solver("ilu", f"{_BCGS} -pc_type bjacobi -sub_pc_factor_shift_type nonzero"),
]

BLOCK_LU = Solver("lu-amd", f"-ksp_type preonly -pc_type lu {_MUMPS} {_MINIMUM_DEGREE}")
_OLD_CHOLESKY = f"{_CG} -pc_type cholesky {_MUMPS}"
LAGGED = [
    Solver("lagged-cholesky(5)", _OLD_CHOLESKY, needs="positive", lag=5),
    Solver("lagged-cholesky(15)", _OLD_CHOLESKY, needs="positive", lag=15),
    Solver("lagged-lu(10)", f"{_GMRES} -pc_type lu {_MUMPS}", lag=10),
]
# Without a threshold, aggregates would join the material to the void.
_GAMG_ANEW = "-pc_type gamg -pc_gamg_threshold 0.01 -pc_gamg_reuse_interpolation false"
CHANGING_SOLID = Solver("cg-gamg-modes", f"{_CG} {_GAMG_ANEW}", ("modes",), "positive")


def interleaved_flow(dimension: int) -> Solver:
    """The recipe for a model problem that has the velocity and then the pressure at each point."""
    velocity = ",".join(map(str, range(dimension)))
    fields = (
        f"-pc_fieldsplit_block_size {dimension + 1} "
        f"-pc_fieldsplit_0_fields {velocity} -pc_fieldsplit_1_fields {dimension}"
    )
    return Solver("selfp", f"{_SELFP} {fields} {_boomeramg(_U, 1)} -{_P}pc_type bjacobi")


def krylov_methods(pc: str) -> list[Solver]:
    """PETSc's methods under one right preconditioner, the quickest on other Mat types too."""
    kinds = "bcgs", "idr", "cgs", "bcgsl", "lgmres"
    plain = [Solver(kind, f"-ksp_type {kind} {RIGHT} {pc}") for kind in kinds]
    converted = [
        method._replace(name=f"{method.name} on {kind}", mat_type=kind)
        for method in plain[:2]
        for kind in ("aijperm", "sell")
    ]
    return [*plain, Solver("gmres(100)", f"{_GMRES} {pc}"), *converted]

"""What is raced for each table of the manual. A section is a function that fills in a `Report`."""

import math
from collections import defaultdict

import matrices
import pages
import solvers as s
from job import Task, has_complex_scalars
from matrices import Unavailable
from races import Referee
from reports import HEADER, Report, against_peers, mean_row, race_row
from solvers import DIRECT, ITERATIVE, OURS, Solver

_ANY, _PLANE = [*ITERATIVE, *DIRECT], [*DIRECT, *ITERATIVE]
_OSEEN = [s.interleaved_flow(2), s.ILU, *DIRECT, s.AGGRESSIVE]


def whole(referee: Referee) -> Report:
    scalar = "Diffusion and convection, up to a million rows"
    factored = "Plane Helmholtz and Navier-Stokes systems, which we factor"
    plane = "Plane Oseen and mixed Darcy flow"
    cases = [
        ("convdiff3d:100", _ANY, scalar),
        ("recirculating:400", _ANY, scalar),
        ("jump3d:46", _ANY, scalar),
        ("dg2d:150", _PLANE, scalar),
        ("helmholtz:300", _PLANE, factored),
        ("cavity2d:96", [*DIRECT, *s.FLOW, s.ILU], factored),
        ("oseen:200", _OSEEN, plane),
        ("darcy2d:160", [*s.DARCY, *DIRECT, s.ILU], plane),
        ("elastic3d:18", [*s.SOLID, *_ANY], "An elastic beam, from the matrix alone"),
    ]
    return against_peers(referee, cases)


def large(referee: Referee) -> Report:
    """Only the peers that come near on the same problems at a smaller size."""
    kind = "Diffusion, convection and Oseen flow, with 1 to 4 million rows"
    cases = [
        ("recirculating:1260", [s.AGGRESSIVE, s.HYPRE], kind),
        ("convdiff3d:160", [s.AGGRESSIVE, s.ILU], kind),
        ("jump3d:99", [*s.CG[:3], s.AGGRESSIVE], kind),
        ("oseen:630", [s.interleaved_flow(2), s.LU], kind),
    ]
    return against_peers(referee, cases)


def hard(referee: Referee) -> Report:
    kind = "Strong anisotropy, streamline diffusion and graph Laplacians"
    names = "anisotropic:100", "supg:80", "network:800", "rotated:800"
    return against_peers(referee, [(name, [*ITERATIVE, *DIRECT[:3]], kind) for name in names])


def small(referee: Referee) -> Report:
    kind = "One solve of about 10,000 rows"
    names = "recirculating:100", "convdiff3d:22", "jump3d:22"
    cases = [*((name, _ANY, kind) for name in names), ("oseen:60", _OSEEN, kind)]
    return against_peers(referee, cases)


def sizes(referee: Referee) -> Report:
    report = Report("![Time against rows, on three model problems](figures/sizes.png)")
    families = {
        "recirculating": ((100, 220, 470, 1000), s.AGGRESSIVE),
        "convdiff3d": ((22, 36, 60, 110), s.AGGRESSIVE),
        "oseen": ((60, 120, 250, 500), s.interleaved_flow(2)),
    }
    for family, (sides, multigrid) in families.items():
        left = [OURS, multigrid, s.LU, s.ILU]
        for side in sides:
            race = referee.race(f"{family}:{side}", left, limit=3)
            for solver, run in zip(left, race.ours, strict=True):
                report.panels[family][solver.name][race.rows] = run.seconds
            left = [solver for solver, run in zip(left, race.ours, strict=True) if not run.failure]
    report.against = "rows"
    return report


def coupled(referee: Referee) -> Report:
    kind = "3D flow, poroelasticity, phase fields and optimal control"
    cases = [
        ("stokes3d:20", [*s.FLOW, *DIRECT[1:2]], kind),
        ("navier3d:16", [*s.FLOW, *DIRECT[3:]], kind),
        ("darcy3d:26", [*s.DARCY, *DIRECT[1:2]], kind),
        ("biot3d:16", [*s.BIOT, *DIRECT[1:2]], kind),
        ("cahn3d:44", [*s.MATCHING, s.ILU], kind),
        ("control3d:44", [*s.MATCHING, s.ILU, *DIRECT[1:2]], kind),
        ("quadratic3d:32", [*s.CG, *DIRECT[1:2]], "Poisson's equation with quadratic elements"),
    ]
    return against_peers(referee, cases)


def hints(referee: Referee) -> Report:
    report, rows, kind = Report(), [], "A slender solid and a curl-curl system"
    for name, recipes in {"bracket3d:9": s.SOLID, "eddy3d:32": s.CURL}.items():
        race = referee.race(name, [s.HINTED, OURS], [*recipes, *DIRECT[:2]])
        for which, words in enumerate(("with hints", "from the matrix alone")):
            rows.append(race_row(race, f"`{race.name}`, {words}", which))
            report.kinds[f"{kind}, {words}"].append(race.ratio(which))
    report.text = pages.table(HEADER, rows)
    return report


def simulators(referee: Referee) -> Report:
    kind = "Systems that other programs assemble, against a recipe for each"
    recipes = {
        "opm_blackoil:48": s.BLOCK_CPR,
        "ccx_bracket:3.6": s.CHOLESKY_OF_BLOCKS,
        "ccx_shell:140": DIRECT[1],
        "ng_channel:0.031": s.SELFP_ASM,
        "ng_magnet:0.11": DIRECT[1],
        "ng_heatsink:2.2": s.CG[2],
        "fipy_cahn:50": s.BLOCK_ILU,
        "casadi_kkt:26": DIRECT[1],
    }
    referee.prepare(recipes)
    return against_peers(referee, [(name, [peer], kind) for name, peer in recipes.items()])


def waves(referee: Referee) -> Report:
    if not has_complex_scalars():
        raise Unavailable("it needs a complex PETSc, such as that of FASTGMRES_STACK=apt-complex")
    kind = "Acoustic and elastic waves in 3D, with complex scalars"
    names = "seismic3d:60", "shaker3d:14"
    return against_peers(referee, [(name, s.WAVES, kind) for name in names])


def sequences(referee: Referee) -> Report:
    kind = "Thirty solves with one matrix"
    cases = [
        ("biot3d:8", [*DIRECT[:3], *s.BIOT, s.ILU], kind),
        ("bracket3d:4", [*DIRECT[:3], *s.SOLID], kind),
        ("recirculating:200", [s.AGGRESSIVE, s.HYPRE, *DIRECT, s.ILU], kind),
        ("jump3d:36", [*s.CG, s.AGGRESSIVE, *DIRECT[1:2]], kind),
    ]
    return against_peers(referee, cases, solves=30)


def changing(referee: Referee) -> Report:
    kind = "Forty solves with a matrix whose values change"
    cases = [
        ("topology:60", [*DIRECT[:3], *s.LAGGED, s.CHANGING_SOLID], kind),
        ("drifting3d:36", [s.CG[2], *s.CG[:2], *s.LAGGED, DIRECT[1]], kind),
    ]
    return against_peers(referee, cases, solves=matrices.changing.STEPS, changing=True)


def blocks(referee: Referee) -> Report:
    def in_turn(*solvers: Solver) -> list[Solver]:
        return [solver._replace(in_turn=True) for solver in solvers]

    def row(name: str, ranks: int, task: Task, ours: Solver, *peers: Solver) -> float:
        race = referee.race(name, [ours], peers, task, ranks=ranks)
        columns = f"{task.columns:,}{', one at a time' * ours.in_turn}"
        rows.append([*(cells := race_row(race))[:2], ranks, columns, *cells[2:]])
        return race.ratio()

    rows = []
    row("recirculating:20", 1, Task(columns=1000, repeats=True), *in_turn(OURS, s.SPLU))
    ratios = [
        row("recirculating:100", 1, Task(columns=200), OURS, s.SPLU),
        row("recirculating:200", 2, Task(columns=64), OURS, s.BLOCK_LU, *in_turn(s.HYPRE)),
        row("jump3d:46", 2, Task(columns=16), OURS, *in_turn(*s.CG[:2])),
    ]
    row("jump3d:46", 2, Task(columns=16), OURS, *in_turn(OURS))
    header = *HEADER[:2], "Ranks", "Right-hand sides", *HEADER[2:]
    return Report(pages.table(header, rows), {"A block of right-hand sides": ratios})


def accuracy(referee: Referee) -> Report:
    """The default, which aims at the error, against the tolerance that the other sections give."""
    scalar = "recirculating:400", "convdiff3d:40", "jump3d:40", "rotated:300", "helmholtz:300"
    others = "elastic3d:12", "darcy2d:160", "biot3d:10", "cahn3d:24", "control3d:24", "eddy3d:16"
    task = Task(measures_error=True)
    races = [referee.race(name, [OURS, s.NO_RTOL], task=task) for name in (*scalar, *others)]
    ratios = [race.ours[1].seconds / race.ours[0].seconds for race in races]
    rows = []
    for race, ratio in zip(races, ratios, strict=True):
        given, default = race.ours
        with_rtol = pages.timing(given), pages.error(given.error)
        without = pages.timing(default), pages.error(default.error), pages.error(default.estimate)
        rows.append([f"`{race.name}`", default.pc, *with_rtol, *without, pages.ratio(ratio)])
    rows.append(["Geometric mean", *[""] * 6, pages.ratio(pages.mean(ratios))])
    columns = "`rtol=1e-6`, s (products)", "Its error", "Default, s (products)", "Its error"
    header = "System", "Our choice", *columns, "Its estimate", "Ratio"
    kinds = {"With no tolerance, which aims at the error, against our own `rtol=1e-6`": ratios}
    return Report(pages.table(header, rows), kinds)


_COLLECTION = """
Averous/epb3 Bai/af23560 Bomhof/circuit_1 DRIVCAV/cavity05 DRIVCAV/cavity10 FEMLAB/poisson3Da
GHS_indef/bratu3d GHS_indef/tuma1 Hamm/memplus HB/gemat11 HB/orani678 HB/orsirr_1 HB/sherman1
HB/sherman3 HB/sherman5 HB/watt_2 PARSEC/Na5 Shen/e40r0100 Simon/raefsky1 Wang/wang4
"""


def collection(referee: Referee) -> Report:
    names, peers = _COLLECTION.split(), [*DIRECT, s.ILU, s.CG[2], s.AGGRESSIVE]
    files = [matrices.from_collection(name, referee.collection) for name in names]
    races = [referee.race(str(path), [OURS], peers) for path in files]
    rows = [race_row(race, name) for race, name in zip(races, names, strict=True)]
    kinds = {"Small matrices from the SuiteSparse collection": [race.ratio() for race in races]}
    return Report(pages.table(HEADER, [*rows, mean_row(races)]), kinds)


_BLOCKS = "-pc_type bjacobi"


def drop_in(referee: Referee) -> Report:
    strong = "In place of `gmres` under hypre, GAMG or an LU, on the {}"
    simple = "In place of `gmres` under ILU, SOR or additive Schwarz, on the {}"
    pcs = {
        "hypre": ("-pc_type hypre", strong),
        "GAMG": ("-pc_type gamg", strong),
        "MUMPS": ("-pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 60", strong),
        "ILU(0)": (_BLOCKS, simple),
        "ILU(1)": (f"{_BLOCKS} -sub_pc_factor_levels 1", simple),
        "SOR": ("-pc_type sor", simple),
        "Additive Schwarz": ("-pc_type asm", simple),
    }
    steps = "ILU(0), in 40 short time steps"
    report, ratios = Report(), {label: defaultdict(list) for label in (*pcs, steps)}

    def race(name: str, label: str, pc: str, kind: str, solves: int = 1) -> None:
        for side in ("left", "right"):
            options = f"{pc} -ksp_pc_side {side}"
            peers = [Solver(ksp, f"-ksp_type {ksp} {options}") for ksp in ("gmres", "bcgs")]
            ours = Solver(f"{label}, {side}", f"{s.FASTGMRES} {options}")
            result = referee.race(name, [ours], peers, Task(solves, drop_in=True), limit=5)
            if result.peer:
                ratios[label][side].append(result.ratio())
                report.kinds[kind.format(side)].append(result.ratio())

    for name in ("recirculating:300", "convdiff3d:30", "jump3d:30", "dg2d:70"):
        for label, (pc, kind) in pcs.items():
            race(name, label, pc, kind)
    short = "In place of `gmres`, in solves of a few iterations"
    race("heat:27", steps, _BLOCKS, short, solves=40)
    rows = [
        [label, *(pages.ratio(of(sides[side])) for side in sides for of in (pages.mean, max))]
        for label, sides in ratios.items()
        if len(sides) == 2
    ]
    header = "Preconditioner", "Left: mean", "Left: worst", "Right: mean", "Right: worst"
    report.text = pages.table(header, rows)
    return report


_ONE_LEVEL = {"none": "-pc_type none", "ilu": _BLOCKS}


def krylov(referee: Referee) -> Report:
    report, rows = Report(), []
    names = "convdiff3d:80", "recirculating:300", "helmholtz:200", "oseen:150"
    for name in (*names, "pagerank:500", "central:64"):
        for label, pc in _ONE_LEVEL.items():
            ours = Solver(label, f"{s.FASTGMRES} {s.RIGHT} {pc}")
            race = referee.race(name, [ours], s.krylov_methods(pc))
            rows.append([*(cells := race_row(race))[:2], label, *cells[3:]])
            words = "no preconditioner" if label == "none" else "ILU(0)"
            report.kinds[f"Against PETSc's best Krylov method, with {words}"].append(race.ratio())
    report.text = pages.table([*HEADER[:2], "PC", *HEADER[3:]], rows[::2] + rows[1::2])
    return report


def products(referee: Referee) -> Report:
    """Every solver runs to the end, since the best peer is the one with the fewest products."""
    ksps = {"expensive": s.FASTGMRES, "cheap": f"{s.FASTGMRES} -ksp_fastgmres_products cheap"}
    ksps["gmres(200)"] = "-ksp_type gmres -ksp_gmres_restart 200"
    ksps["lgmres(200)"] = "-ksp_type lgmres -ksp_gmres_restart 200"
    ksps["bcgsl"] = "-ksp_type bcgsl"
    rest = f"{s.RIGHT} -pc_type none"
    field = [Solver(name, f"{ksp} {rest}", mat_type="shell") for name, ksp in ksps.items()]
    report, rows = Report(), []
    for name in ("recirculating:150", "oseen:70", "helmholtz:100", "convdiff3d:30"):
        race = referee.race(name, field, limit=10)
        ours, cheap = race.ours[:2]
        counts = [math.inf if run.failure else run.work for run in race.ours]
        fewest, peer = min(zip(counts[2:], list(ksps)[2:], strict=True))
        ratio = counts[0] / fewest
        times = pages.timing(ours), pages.timing(cheap)
        rows.append([f"`{race.name}`", *times, peer, f"{fewest:,}", pages.ratio(ratio)])
    header = "System", HEADER[3], "With `products cheap`", "Best peer", "Its products", "Ratio"
    report.text = pages.table(header, rows)
    return report


def _variants(
    referee: Referee, name: str, pc: str, settings: dict[str, str], limit: float = 120
) -> list[str]:
    """Return the system's name, and a cell for each setting."""
    ours = [Solver(key, f"{s.FASTGMRES} {s.RIGHT} {pc} {value}") for key, value in settings.items()]
    race = referee.race(name, ours, limit=limit)
    return [f"`{race.name}`", *map(pages.timing, race.ours)]


def departures(referee: Referee) -> Report:
    settings = {
        "The paper's method": "-ksp_fastgmres_basis arnoldi -ksp_fastgmres_batch 1",
        "With batches": "-ksp_fastgmres_basis arnoldi",
        "With fitted bases": "-ksp_fastgmres_pack false",
        "With packing": "",
    }
    rows = [
        [label, *_variants(referee, name, pc, settings)]
        for name in ("recirculating:300", "oseen:150")
        for label, pc in _ONE_LEVEL.items()
    ]
    return Report(pages.table(["PC", "System", *settings], rows))


def nested(referee: Referee) -> Report:
    settings = {f"`nest {loops}`": f"-ksp_fastgmres_nest {loops}" for loops in (1, 2, 3)}
    rows = [
        [
            cap,
            *_variants(
                referee, name, f"-pc_type none -ksp_fastgmres_max_vectors {cap}", settings, 3
            ),
        ]
        for name in ("convdiff3d:40", "recirculating:150", "helmholtz:100", "oseen:70")
        for cap in (40, 160)
    ]
    return Report(pages.table(["`max_vectors`", "System", *settings], rows))


def scaling(referee: Referee) -> Report:
    report, rows = Report(against="ranks, on a simulated network"), []
    # The ranks are the cubes of these.
    sides = (1, 2) if referee.quick else (1, 2, 4)
    studies = {
        "Diffusion, weak": (lambda side: f"inclusions:{30 * side}", s.CG[0]),
        "Diffusion, strong": (lambda side: "inclusions:80", s.CG[0]),
        "Stokes, weak": (lambda side: f"stokes:{20 * side}", s.interleaved_flow(3)),
    }
    for study, (name, peer) in studies.items():
        for side in sides:
            race = referee.race(name(side), [s.AUTO, peer], limit=600, ranks=side**3, virtual=True)
            for solver, run in zip((OURS, peer), race.ours, strict=True):
                report.panels[study][solver.name][side**3] = run.seconds
            ours, theirs = race.ours
            phases = (ours.phases or {}).values()
            counts = [
                " + ".join(f"{p[key]:,.0f}" for p in phases) for key in ("collectives", "messages")
            ]
            ratio = ours.seconds / theirs.seconds if not theirs.failure else math.nan
            times = pages.timing(ours), pages.timing(theirs), pages.ratio(ratio)
            rows.append([study, side**3, f"{race.rows:,}", *times, *counts])
            if side == sides[-1]:
                report.kinds[f"Diffusion and Stokes on {side**3} simulated ranks"].append(ratio)
    header = "Scaling", "Ranks", "Rows", HEADER[3], "Peer, s (steps)", "Ratio"
    picture = "![Time against ranks, in weak and in strong scaling](figures/scaling.png)"
    report.text = f"{picture}\n\n" + pages.table([*header, "Collectives", "Messages"], rows)
    return report


SECTIONS = {
    section.__name__: section
    for section in (
        *(whole, large, hard, small, sizes, coupled, hints, simulators, waves, sequences, changing),
        *(blocks, accuracy, collection, drop_in, krylov, products, departures, nested, scaling),
    )
}
# These download matrices, install programs or need a complex PETSc.
NOT_QUICK = "collection", "simulators", "waves"

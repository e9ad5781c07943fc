"""What the methods propose for records of facts. No matrix exists, and nothing is solved."""

from types import SimpleNamespace

import pytest
from mpi4py import MPI

from fastgmres_mpi.auto import policy, proposal
from fastgmres_mpi.auto.history import Progress
from fastgmres_mpi.auto.methods import METHODS, direct
from fastgmres_mpi.auto.policy import Verb
from fastgmres_mpi.auto.pool import Pool
from fastgmres_mpi.auto.sequence import Sequence
from fastgmres_mpi.auto.settings import Settings, excluded
from fastgmres_mpi.costs import COSTS
from fastgmres_mpi.facts.statistics import Statistics
from fastgmres_mpi.krylov.records import Diagnosis
from fastgmres_mpi.machine import memory
from fastgmres_mpi.notes import Cause, Note
from fastgmres_mpi.precond.base import Unfit
from fastgmres_mpi.precond.direct import libraries

FLAGS = """zeros indefinite symmetric dense has_modes curl_curl may_be_coupled saddle_point
has_second_field solid structurally_unsymmetric has_nodes mixed_type""".split()  # noqa: SIM905
LAPLACIAN = Statistics(0, -9, 0, 0, 0, 1, 0, 0, 0.05)
DIFFUSION = {"statistics": LAPLACIAN, "symmetric": True}
TIME_STEP = {"statistics": LAPLACIAN._replace(off_diagonal=-1, row_sum=-0.8, dominant=1)}
MIXED = {"statistics": LAPLACIAN._replace(off_diagonal=1.5, row_sum=-4, irregularity=0.4)}
RESERVOIR = {"statistics": Statistics(2, -0.1, 0.3, 0.9, 1, 0.5, 3.5, 0.3, 0.9), "mixed_type": 0.9}
SOLID = {"solid": True, "dimension": 3}
COUPLED = {"may_be_coupled": True, "has_second_field": True}
SADDLE = COUPLED | {"saddle_point": True}


def facts(n, width=7, **more):
    """`operations` and `entries` are what an ordering would find."""
    plain = {"n": n, "nnz": width * n, "ranks": 2, "comm": MPI.COMM_SELF, "dimension": 2}
    plain |= dict.fromkeys(("readable", "sparse", "finite"), True) | dict.fromkeys(FLAGS, False)
    plain["statistics"] = LAPLACIAN
    factors = {"operations": 12 * n**2 if more.get("solid") else 2 * (width * n) ** 1.5}
    factors |= {"entries": 30 * n, "singular": False}
    return SimpleNamespace(**plain | factors | more)


class StandIn:
    """For a preconditioner, whose analysis reports the numbers of the record."""

    peak_bytes = 0, 0

    def __init__(self, recipe, prefix):
        self.title, self._recipe, self.max_entries = recipe["type"], recipe, None

    def analyse(self, A):
        A.analyses.append(self._recipe)
        self.operations, self.entries, self.singular = A.operations, A.entries, A.singular
        self.nbytes = 10 * A.entries * (1 + self._recipe.get("workspace", 0) / 100)

    def free(self):
        pass


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    monkeypatch.setattr(proposal, "build", StandIn)
    monkeypatch.setattr(libraries, "has", lambda name: True)
    monkeypatch.setattr(memory, "available_bytes", lambda ranks: 10e9)
    monkeypatch.setattr(direct, "factor_bytes", lambda entries: 18 * entries)  # as for real ones


def pool_of(A, exclude=None):
    A.analyses = []
    return Pool(A, Settings(exclude=excluded(exclude)), Sequence(), ())


def decided(A, exclude=None):
    """Return the pool, and the candidate that would be set up first."""
    pool = pool_of(A, exclude)
    while (action := policy.next_action(pool.history)).verb is Verb.REFINE:
        try:
            pool.refine(action.candidate, A)
        except Unfit as unfit:
            pool.close(action.candidate, unfit.note, None)
    return pool, action.candidate


def method(recipe):
    return recipe.get("library", recipe["type"])


def chosen(A, exclude=None):
    pool, candidate = decided(A, exclude)
    return method(pool[candidate].proposal.recipe)


def estimate(kind, A):
    pool = pool_of(A)
    return next(c.estimate for c in pool.history.open if method(pool[c].proposal.recipe) == kind)


def factored(A, library):
    others = set(METHODS) - {library}
    pool, candidate = decided(A, others)
    return pool, candidate, pool.log.notes[-1].cause if pool.log.notes else None


ONE_LEVEL = {"ilu", "jacobi", "none"}
CHOICES = {
    "a small system": ({"superlu"}, facts(1600, 5, **DIFFUSION)),
    "a large diffusion": ({"multilevel"}, facts(10**6, **DIFFUSION, **SOLID)),
    "diffusion on 16 ranks": ({"multilevel"}, facts(320_000, ranks=16, **DIFFUSION, **SOLID)),
    "a short time step": (ONE_LEVEL, facts(10**6, **TIME_STEP, **SOLID)),
    "a solid with its modes": ({"multilevel"}, facts(10**5, 80, has_modes=True, **SOLID)),
    "edge elements": ({"auxiliary_space"}, facts(2 * 10**5, 16, curl_curl=True, **SOLID)),
    "a plane mixed method": ({"mumps"}, facts(84_000, 30, **MIXED)),
    "Stokes flow": ({"schur"}, facts(10**6, 60, zeros=50_000, **MIXED, **SADDLE, **SOLID)),
    "a reservoir": ({"cpr"}, facts(10**6, 20, has_nodes=True, **RESERVOIR, **COUPLED, **SOLID)),
    "a circuit": ({"superlu"}, facts(5000, zeros=1000, structurally_unsymmetric=True, **MIXED)),
}


@pytest.mark.parametrize("name", CHOICES)
def test_the_first_choice(name):
    kinds, A = CHOICES[name]
    assert chosen(A) in kinds


def test_a_star_gets_no_ilu_and_no_factors():
    A = facts(10**6, 3, dense=True, operations=1e13, **TIME_STEP, **SOLID)
    assert chosen(A) in {"jacobi", "none"}


def test_a_tiny_system_is_factored_however_easy_it_is():
    assert chosen(facts(400, **TIME_STEP)) == "superlu"


def test_no_trial_is_shorter_than_a_rate_of_convergence_needs():
    A = facts(10**5, **SADDLE)
    kinds = "ilu", "schur", "multilevel", "mumps"
    trials = [estimate(kind, A).trial for kind in kinds]
    assert trials == sorted(set(trials), reverse=True) and trials[-1] > 1
    edges = estimate("auxiliary_space", facts(10**5, curl_curl=True))
    assert 1 < edges.trial < edges.steps


def test_many_ranks_with_few_rows_each_favour_the_method_with_fewer_messages():
    def preference(ranks):
        A = facts(10**6, ranks=ranks, statistics=LAPLACIAN._replace(one_sided=0.2))
        multigrid, ilu = (
            each.set_up + each.steps * each.step
            for each in (estimate("multilevel", A), estimate("ilu", A))
        )
        return multigrid / ilu

    assert 1.5 * preference(2) < preference(64) < preference(1000)
    steps = [COSTS.multigrid_step.of(1000, 7000, ranks) for ranks in (2, 64, 4096)]
    assert 2 * steps[0] < steps[1] < steps[2]


def test_a_long_solve_is_priced_on_the_packed_operator():
    short, long = (estimate("ilu", facts(10**6, **kind)) for kind in (TIME_STEP, DIFFUSION))
    assert long.step < short.step and long.set_up > short.set_up and short.steps > 4


def test_a_method_that_would_fail_is_rejected_before_its_set_up():
    def reason(kind, A):
        pool = decided(A, set(METHODS) - {kind, "auxiliary_space"})[0]
        return [trial.note.cause for trial in pool.log.trials if trial.note.cause != Cause.EXCLUDED]

    assert Cause.ZERO_DIAGONAL in reason("multilevel", facts(10**5, zeros=1))
    assert Cause.ZERO_DIAGONAL in reason("multilevel", facts(10**5, zeros=1, curl_curl=True))
    assert Cause.CURL_CURL in reason("multilevel", facts(10**5, curl_curl=True))
    assert Cause.INDEFINITE in reason("multilevel", facts(10**5, indefinite=True))
    assert Cause.NO_FIELDS in reason("schur", facts(10**5, may_be_coupled=True))
    assert Cause.NO_NODES in reason("block_ilu", facts(10**5))
    assert Cause.NO_PRESSURE in reason("cpr", facts(10**5, has_nodes=True))
    assert Cause.NOT_COUPLED in reason("schur", facts(10**5))


def test_a_solid_is_not_ordered_while_an_iteration_is_cheaper():
    A = facts(60_000, zeros=100, **SOLID)
    assert chosen(A) in ONE_LEVEL and not A.analyses


def test_a_plane_is_ordered_only_by_the_library_that_factors_it():
    A = facts(84_000, 30, **MIXED)
    assert chosen(A) == "mumps" and len(A.analyses) == 1
    small, large = (estimate("mumps", facts(n)).set_up / n for n in (10**4, 10**7))
    assert large > 1.2 * small


def test_a_symmetric_solid_is_priced_at_half_before_it_is_ordered():
    def surveyed(symmetric):
        pool = pool_of(facts(10**6, symmetric=symmetric, **SOLID))
        pool.refine(mumps := pool.history.candidates[-1], None)
        return mumps.estimate.set_up

    assert surveyed(True) < 0.6 * surveyed(False)


def test_a_slow_turn_still_counts_against_its_like_after_it_has_ended():
    pool, ilu = decided(facts(10**6, **TIME_STEP, **SOLID), ["jacobi", "multilevel"])
    pool.history.current = ilu
    other = next(each for each in pool.history.rivals if each.name in ONE_LEVEL)
    before = policy.cost(pool.history, other, 1)
    pool.note_setback(Diagnosis(slow=True), Progress(100, 1000), None)
    assert policy.cost(pool.history, other, 1) > 5 * before


@pytest.mark.parametrize("n, reopens", [(1600, False), (10**6, True)])
def test_only_an_iterative_method_that_stalls_may_serve_the_transpose(n, reopens):
    pool, first = decided(facts(n, 5, **DIFFUSION))
    pool.history.current = first
    pool.note_setback(Diagnosis(hopeless=True), Progress(100, 1e9), object())
    pool.history.turn_to(True)
    assert first.is_open == reopens


def test_a_built_multigrid_is_priced_by_its_own_count():
    def step(entries):
        pool, multigrid = decided(facts(10**6, **DIFFUSION, **SOLID))
        pool[multigrid].proposal.preconditioner.cost = entries
        pool.note_set_up(multigrid)
        return multigrid.estimate.step

    assert step(1e6) < step(None) < step(1e9) / 10


def test_factors_of_a_solid_that_cannot_fit_get_no_ordering_but_those_of_a_thin_one_may():
    huge, large = (facts(n, entries=10**8, **SOLID) for n in (3 * 10**7, 2 * 10**6))
    assert factored(huge, "mumps")[2] is Cause.NO_MEMORY and not huge.analyses
    assert factored(large, "mumps")[1]


@pytest.mark.parametrize("library, width", [("mumps", 600), ("superlu", 200)])
def test_a_matrix_that_cannot_be_gathered_is_not_ordered(library, width):
    A = facts(10**6, width)
    assert factored(A, library)[2] is Cause.NO_MEMORY and not A.analyses


def test_mumps_dissects_where_the_arithmetic_repays_it():
    def orderings(**more):
        factored(A := facts(10**5, **more), "mumps")
        return [recipe["ordering"] for recipe in A.analyses]

    assert orderings() == ["amd"] == orderings(dense=True, **SOLID)
    assert orderings(**SOLID) == orderings(operations=1e12) == ["amd", "automatic"]


def test_mumps_halves_a_symmetric_matrix_and_falls_back_to_strict_pivoting():
    pool, first, _ = factored(facts(10**5, symmetric=True), "mumps")
    assert pool[first].proposal.recipe["symmetric"]
    pool.close(first, Note(Cause.UNSTABLE), None)
    (second,) = pool.history.open
    pool.refine(second, None)
    recipe = pool[second].proposal.recipe
    assert recipe["strict_pivoting"] and not recipe["symmetric"]
    pool.close(second, Note(Cause.UNSTABLE), object())
    assert not pool.history.open


@pytest.mark.parametrize("symmetric, cause", [(True, Cause.NO_MEMORY), (False, Cause.FAILED)])
def test_strict_pivoting_is_not_tried_where_it_would_mend_nothing(symmetric, cause):
    pool, first, _ = factored(facts(10**5, symmetric=symmetric), "mumps")
    pool.close(first, Note(cause), None)
    assert not pool.history.open


def test_zeros_get_more_workspace_if_there_is_room():
    def workspace(**more):
        pool, candidate, _ = factored(facts(10**5, **more), "mumps")
        return pool[candidate].proposal.recipe["workspace"]

    assert workspace(zeros=9) > workspace() == workspace(zeros=9, entries=3e8) > 20


def test_mumps_is_in_doubt_where_its_pivots_would_be_delayed():
    def risk(**more):
        return factored(facts(10**5, **more), "mumps")[1].estimate.risk

    assert risk(zeros=9) == 1 < min(risk(zeros=60_000), risk(structurally_unsymmetric=True))


def test_superlu_does_not_take_the_band_of_a_circuit_for_its_fill(monkeypatch):
    def outcome(**more):
        pool, candidate, cause = factored(
            facts(10**5, entries=1e9, operations=1e13, **more), "superlu"
        )
        return cause or (
            pool[candidate].proposal.preconditioner.max_entries,
            candidate.estimate.set_up,
        )

    assert outcome() is outcome(dimension=None) is Cause.NO_MEMORY
    bound, seconds = outcome(structurally_unsymmetric=True)
    assert 10**7 < bound < 10**9 and seconds < 100
    assert outcome(structurally_unsymmetric=True, width=400) is Cause.NO_MEMORY
    monkeypatch.setattr(libraries, "has", lambda name: False)
    assert outcome(dimension=None) == (bound, seconds)


def test_superlu_refuses_what_its_indices_cannot_hold_and_a_long_singular_factorisation():
    assert factored(facts(10**5, entries=3e9), "superlu")[2] is Cause.TOO_MUCH_FILL
    assert factored(facts(10**4, singular=True, operations=1e9), "superlu")[1]
    slow = facts(10**4, singular=True, operations=1e12)
    assert factored(slow, "superlu")[2] is Cause.SINGULAR_PATTERN

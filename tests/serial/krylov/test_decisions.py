"""The decisions of a solve, apart from any solve."""

import math

import pytest

from fastgmres_mpi.costs import StepCosts, work_to_go
from fastgmres_mpi.krylov.policy.sketching import PROBE, Action, Facts, decide, horizon, iterations
from fastgmres_mpi.krylov.progress import Progress
from fastgmres_mpi.krylov.records import Diagnosis, Ending
from fastgmres_mpi.krylov.recovery import Remedy, count_failures, remedies

COSTS = StepCosts(rows=1e5, entries=5e5, preconditioned=False)
PACKING = 15 * COSTS.product


def test_the_work_to_go_is_that_of_a_geometric_sequence():
    assert work_to_go(10, 1, 1e-2, 1e-8) == pytest.approx(30)
    assert work_to_go(10, 1e300, 1e-100, 1e-300) == pytest.approx(5)
    assert work_to_go(10, 1, 1e-9, 1e-8) == 0
    for before, now, goal in ((1, 1, 0.1), (1, 2, 0.1), (1, 0.5, 0), (math.inf, 1, 0.1)):
        assert work_to_go(10, before, now, goal) == math.inf


@pytest.mark.parametrize(
    "facts, action",
    [
        (Facts(0, None, packing=PACKING), Action.ITERATE),
        (Facts(10, 5, packing=PACKING), Action.ITERATE),
        (Facts(10, 200, packing=PACKING), Action.PACK),
        (Facts(1, 200, packing=PACKING), Action.ITERATE),  # too little has been spent
        (Facts(0, 200, packing=PACKING), Action.PACK),  # as the last solve went
        (Facts(30, 20, packing=4 * PACKING), Action.ITERATE),
        (Facts(30, 20, packing=4 * PACKING, missed=4 * PACKING), Action.PACK),
        (Facts(10, 200), Action.MEASURE_NONLINEARITY),
        (Facts(10, 200, nonlinearity=1e-9), Action.SKETCH),
        (Facts(10, 200, nonlinearity=1e-2), Action.ITERATE),
        (Facts(10, 200, expensive=True, nonlinearity=0), Action.ITERATE),
        (Facts(40, 200, expensive=True, nonlinearity=0), Action.SKETCH),
        (Facts(40, 200, 10, expensive=True, strong=True, nonlinearity=0), Action.ITERATE),
        (Facts(200, 20, 200, expensive=True, strong=True, nonlinearity=0), Action.SKETCH),
        (Facts(10, 200, largest=1e4, stood_still=True, packing=PACKING), Action.ITERATE),
        (Facts(40, 200, largest=1e4, stood_still=True), Action.REPORT_INSTABILITY),
        (Facts(3, 60, largest=1e9, stood_still=True), Action.REPORT_INSTABILITY),
        (Facts(40, 200, largest=1e9, packing=PACKING), Action.PACK),
    ],
)
def test_when_inner_solves_begin(facts, action):
    assert decide(facts, COSTS) is action


def test_decisions_grow_rarer_and_an_early_plateau_predicts_little():
    assert iterations(Facts(0, None)) == PROBE
    assert iterations(Facts(6, 50)) < iterations(Facts(60, 50))
    assert iterations(Facts(0, None, expensive=True)) == 40
    assert horizon(3, math.inf) == 60 and horizon(3, 10) == 10


@pytest.mark.parametrize(
    "diagnosis, expected",
    [
        (Diagnosis(), "CONTINUE"),
        (Diagnosis(Ending.MAX_IT), ""),
        (Diagnosis(Ending.JUDGED), "CHANGE_NORM"),
        (Diagnosis(Ending.NOT_FINITE), "SWITCH_PRECONDITIONER"),
        (Diagnosis(full=True), "DEFLATED_RESTART"),
        (Diagnosis(breakdown=True, reduction=1e-3), "DEFLATED_RESTART"),
        (Diagnosis(breakdown=True, reduction=0.8), "SHORTEN_BASES RESTART"),
        (Diagnosis(stagnated=True), "SHORTEN_BASES CONTINUE"),
        (Diagnosis(slow=True), "SWITCH_PRECONDITIONER CONTINUE"),
        (Diagnosis(unstable=True), "SWITCH_PRECONDITIONER USE_BICGSTAB CONTINUE"),
        (Diagnosis(hopeless=True), "REMOVE_NULL_COMPONENT SWITCH_PRECONDITIONER CHANGE_NORM"),
    ],
)
def test_the_remedies_for_each_diagnosis(diagnosis, expected):
    assert remedies(diagnosis) == [Remedy[name] for name in expected.split()]


def test_only_a_useful_cycle_clears_the_failures():
    assert count_failures(1, Diagnosis(full=True)) == 1
    assert count_failures(1, Diagnosis(stagnated=True)) == 3
    assert count_failures(1, Diagnosis(breakdown=True, reduction=0.99)) == 2
    assert count_failures(3, Diagnosis(breakdown=True, reduction=0.1)) == 0


def stagnations(norms, size):
    progress, steps = Progress(1.0, 0, size), []
    for step, norm in enumerate(norms, 1):
        progress.record(norm, step)
        steps += [step] * progress.has_stagnated()
    return steps


def test_a_plateau_is_reported_once_for_each_full_length():
    assert stagnations([1.0] * 100, 10**6) == [40, 80]
    assert stagnations([0.999**k for k in range(500)], 10**6) == []
    assert stagnations([1.0] * 100, 100) == []  # GMRES may gain nothing until step n


def test_a_factorisation_that_does_not_converge_is_soon_hopeless():
    progress = Progress(1.0, 0, 10**6)
    for step in range(1, 5):
        progress.record(0.999**step, step)
    to_go = progress.to_go(1e-6)
    assert to_go == pytest.approx(math.log(1e-6) / math.log(0.999) - 4)
    assert progress.is_hopeless(to_go, exact=True, singular=False)
    assert not progress.is_hopeless(to_go, exact=False, singular=False)

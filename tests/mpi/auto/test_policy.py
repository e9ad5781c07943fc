"""The policy, on records alone. Nothing here sets up a preconditioner or runs a solve."""

import math
from dataclasses import replace

import pytest

from fastgmres_mpi.auto import policy
from fastgmres_mpi.auto.estimates import Estimate, Kind
from fastgmres_mpi.auto.history import Candidate, History, Progress
from fastgmres_mpi.auto.policy import Verb
from fastgmres_mpi.auto.sequence import Sequence


def weak(set_up=0.0, steps=100, **more):
    return Candidate("weak", Estimate(Kind.ONE_LEVEL, set_up, set_up, 1, steps, 60, **more))


def strong(set_up=100.0, steps=10, **more):
    return Candidate("strong", Estimate(Kind.MULTILEVEL, set_up, set_up / 2, 5, steps, 8, **more))


def exact(set_up=1000.0, **more):
    return Candidate("exact", Estimate(Kind.FACTORISATION, set_up, set_up, 10, 1, 4, **more))


def history(*candidates, running=False, **more):
    return History(list(candidates), current=candidates[0] if running else None, **more)


def choice(record, progress=None):
    return policy.next_action(record, progress).candidate.name


def test_the_cheapest_comes_first_with_its_risk_and_its_analysis():
    assert choice(history(weak(), strong(), exact())) == "weak"
    assert choice(history(weak(risk=2), strong(), exact())) == "strong"
    assert choice(history(weak(), exact(50))) == "exact"
    assert choice(history(weak(), exact(50, analysis=60))) == "weak"


def test_an_estimate_is_refined_before_the_set_up():
    assert policy.next_action(history(exact(is_final=False))).verb is Verb.REFINE
    assert policy.next_action(history(exact())).verb is Verb.SET_UP
    assert policy.next_action(history(exact(), running=True)).verb is Verb.GO_ON
    assert policy.next_action(history()).verb is Verb.GIVE_UP


def test_a_specialist_puts_back_the_other_iterative_methods_alone():
    specialist = strong(500, is_specialist=True)
    assert choice(history(weak(), specialist, has_specialist=True)) == "strong"
    assert choice(history(weak(), specialist, exact(300), has_specialist=True)) == "exact"
    assert choice(history(weak(steps=20), specialist, has_specialist=True)) == "weak"


def test_an_earlier_choice_wins_a_near_race_and_a_checkpoints_wins_any():
    for set_up, winner in ((200, "strong"), (400, "weak")):
        earlier = strong(set_up)
        earlier.evidence = policy.first_evidence("strong", ("strong",))
        assert choice(history(weak(), earlier)) == winner
    assert policy.first_evidence("weak", ("strong",)) == 1
    assert choice(history(weak(), exact(), resumed="exact")) == "exact"


def test_a_candidate_is_left_only_after_a_fair_trial():
    """It is charged with no more than a multiple of what it has spent."""
    assert policy.work_left(trials=100, to_go=150) == 150
    assert 200 < policy.work_left(100, to_go=1000) < policy.work_left(100, to_go=1e9) <= 1000
    record = history(weak(), exact(20), running=True)
    assert not policy.is_slow(record, Progress(59, 1e9))
    assert policy.is_slow(record, Progress(60, 1e9))


def test_a_candidate_is_due_once_it_has_cost_a_share_of_the_next():
    record = history(weak(), exact(), running=True)
    assert not policy.is_slow(record, Progress(180, 5000))
    assert policy.is_slow(record, Progress(220, 5000))
    assert not policy.is_slow(record, Progress(500, 900))


def test_all_trials_share_one_budget():
    first, second = strong(100), weak()
    record = history(first, second, exact(), running=True)
    record.begin_turn(first, None)
    record.begin_turn(second, Progress(20, 1e9))
    first.is_open, record.current = False, second
    assert record.trials == 200 and policy.is_slow(record, Progress(60, 5000))
    record.end_solve(60, may_recycle=False)
    assert not policy.is_slow(record, Progress(60, 5000))


@pytest.mark.parametrize("to_go", [1, 30, 500, 900, 1e9])
def test_however_near_its_end_a_trial_always_seems_it_is_left_within_the_bound(to_go):
    record = history(weak(), exact(), running=True)
    sure = policy.cost(record, record.candidates[1], 1)
    spent = next(k for k in range(1, 10**4) if policy.is_slow(record, Progress(k, to_go)))
    assert spent + to_go <= 1.5 * sure + 1 or spent <= 0.2 * sure + 1


def test_an_ordering_is_bought_once_the_trials_have_cost_as_much():
    factors = exact(10**4, analysis=300, possible_saving=9900, is_final=False)
    record = history(weak(), factors, running=True)
    assert not policy.is_slow(record, Progress(290, 5000))
    assert policy.next_action(record, Progress(310, 5000)) == (Verb.REFINE, factors)
    assert not policy.is_slow(record, Progress(310, 200))


def test_another_ksp_gets_a_one_level_method_only_for_a_short_solve():
    def for_gmres(first):
        record = history(first, strong())
        assert choice(record) == "weak"
        record.turn_to_other_ksp()
        return choice(record)

    assert for_gmres(weak(steps=30)) == "weak"
    assert for_gmres(weak(steps=100)) == for_gmres(weak(steps=15, risk=4)) == "strong"
    assert for_gmres(weak(steps=5, needs_fastgmres=True)) == "strong"


def test_a_second_turn_is_longer():
    record = history(weak(), exact(20), running=True)
    record.current.turn = 100
    assert not policy.is_slow(record, Progress(150, 1e9))
    assert policy.is_slow(record, Progress(200, 1e9))


def test_an_unstable_candidate_is_left_at_once():
    record = history(weak(), exact(1e5), running=True)
    assert choice(record, Progress(10, 50)) == "weak"
    assert choice(record, Progress(10, 50, is_unstable=True)) == "exact"


def test_one_that_stood_still_keeps_a_finite_cost_for_a_later_turn():
    assert 1e4 < policy.steps_of_a_solve(Progress(100, math.inf)) < math.inf


def test_a_rival_that_proves_dearer_does_not_hand_the_turn_to_one_that_is_not_due():
    """On a plateau the work to go is huge, and any estimate would beat it."""
    first, second = exact(100, is_final=False), strong(1000)
    record = history(weak(), first, second, running=True)
    assert policy.is_slow(record, Progress(60, 1e5))
    assert policy.next_action(record, Progress(60, 1e5)) == (Verb.REFINE, first)
    first.estimate = replace(first.estimate, set_up=1e9, is_final=True)
    assert policy.next_action(record, Progress(60, 1e5)).verb is Verb.GO_ON
    assert policy.next_action(record, Progress(600, 1e5)) == (Verb.SET_UP, second)


def test_a_slow_method_speaks_against_its_like():
    record = history(weak(), weak(steps=200), running=True)
    assert not policy.is_slow(record, Progress(100, 1000))
    assert policy.is_slow(record, Progress(300, 1000))


def test_evidence_counts_once_and_only_against_untried_methods_of_its_kind():
    rival, other, slow = weak(), strong(), Progress(100, 1000)
    record = history(weak(), rival, other, running=True)
    assert policy.evidence(record, rival, slow) > 1 == policy.evidence(record, other, slow)
    rival.steps[False] = 300
    assert policy.evidence(record, rival, slow) == 1
    record.current.turn = 60
    assert policy.evidence(record, weak(), slow) == 1
    assert policy.evidence(history(exact(), running=True), weak(), slow) == 1


def test_a_candidate_that_was_left_is_judged_by_its_steps_and_not_by_its_risk():
    left = weak(risk=50)
    left.evidence = 10
    record = history(strong(), left, running=True)
    record.leave(left, 120)
    assert policy.cost(record, left, 1) == 120
    record.transposed = True
    assert policy.cost(record, left, 1) == 100


def test_a_singular_system_keeps_the_last_resort_and_a_cheap_confirmation():
    def is_kept(rival):
        return policy.is_worth_trying_if_singular(rival, exact(100))

    assert is_kept(weak(serves_singular=True)) and is_kept(exact(1000, confirms_singularity=True))
    assert not any(map(is_kept, [weak(), exact(10), exact(10**4, confirms_singularity=True)]))


def test_a_stall_closes_a_candidate_in_its_own_direction_only():
    stalled = strong()
    stalled.is_open, stalled.stalled_in = False, {True}
    record = history(stalled)
    record.turn_to(True)
    assert not record.open
    record.is_singular = True
    record.turn_to(False)
    assert not record.open
    record.is_singular = False
    record.turn_to(False)
    assert record.open


def test_a_set_up_is_bought_once_half_as_many_solves_have_been_made_as_repay_it():
    record, choices = history(strong(), exact(), running=True), []
    for _ in range(20):
        record.end_solve(10, may_recycle=False)
        choices.append(choice(record))
    assert choices.index("exact") == 12  # it saves 40 a solve, and so repays 25


def test_solves_that_are_known_count_from_the_start_and_within_a_solve():
    assert choice(history(strong(), exact(), sequence=Sequence(30))) == "exact"
    one, many = (history(weak(), exact(), running=True, sequence=Sequence(k)) for k in (1, 10))
    assert not policy.is_slow(one, Progress(100, 100)) and policy.is_slow(many, Progress(100, 100))


def test_only_a_whole_solve_with_fresh_values_corrects_the_steps():
    record = history(strong(), weak(), running=True)
    record.candidates[1].turn = 60
    record.end_solve(60, may_recycle=True)
    assert not record.current.steps and not record.sequence.recycles
    record.begin_solve()
    for steps in (20, 30):
        record.end_solve(steps, may_recycle=False)
    record.sequence.take_new_values(record.current.estimate, 0.01)
    record.end_solve(90, may_recycle=False)
    assert record.current.steps == {False: 25}


def after(estimate, *solves):
    """Each solve is its steps, and the change of the values since the set-up that follows it."""
    sequence = Sequence()
    for steps, change in solves:
        sequence.end_solve(estimate.kind, steps, may_recycle=True)
        if change is not None:
            sequence.take_new_values(estimate, change)
    return sequence


def test_a_preconditioner_lags_while_the_change_is_small_and_its_solves_are_cheap():
    multigrid = strong().estimate  # a refresh costs ten steps
    assert after(multigrid, (10, 0.1)).lags and not after(multigrid, (10, 0.2)).lags
    assert after(multigrid, (10, 0.01), (19, 0.02)).lags
    assert not after(multigrid, (10, 0.01), (21, 0.02)).lags
    assert not after(weak(50).estimate, (10, 0.01)).lags
    assert not after(multigrid, (10, math.nan)).lags


def test_a_lagged_preconditioner_is_slow_once_it_has_cost_a_refresh_and_then_tolerates_less():
    multigrid = strong()
    record = history(multigrid, running=True, sequence=after(multigrid.estimate, (10, 0.1)))
    assert not policy.is_slow(record, Progress(20, 5)) and policy.is_slow(record, Progress(21, 1))
    assert not policy.is_slow(record, Progress(9, 50)) and policy.is_slow(record, Progress(10, 50))
    record.sequence.give_up_lagging()
    record.sequence.take_new_values(multigrid.estimate, 0.06)
    assert not record.sequence.lags


def test_dear_factors_may_lag_further_but_none_are_made_in_that_hope():
    factors = exact().estimate  # a refresh costs 100 steps
    sequence = after(factors, (1, 0.5))
    assert sequence.lags and not after(exact(100).estimate, (1, 0.5)).lags
    assert sequence.cost(factors, 1, 10, is_built=True) < 0.7 * sequence.cost(factors, 1, 10)


def test_factors_that_serve_are_not_given_up_for_an_iteration():
    factors = exact()
    record = history(factors, strong(), running=True, sequence=after(factors.estimate, (1, 2.0)))
    assert policy.cost(record, record.candidates[1], 2) < policy.cost(record, factors, 2)
    assert choice(record) == "exact" and choice(record, Progress(50, 1e9)) == "strong"


def test_changing_values_make_a_factorisation_dear_unless_it_can_lag():
    def each_of_many(change):
        factors = exact().estimate
        return after(factors, (1, change)).cost(factors, 1, 1000) / 1000

    assert each_of_many(None) == 10 and each_of_many(1.0) > 1000
    assert 50 < each_of_many(1e-6) < 100 < each_of_many(0.05) < 500


@pytest.mark.parametrize("candidate, few, many", [(strong(), 40, 60), (weak(), 300, 500)])
def test_long_solves_recycle_for_as_long_as_that_pays(candidate, few, many):
    def recycles(*steps):
        return after(candidate.estimate, *((each, None) for each in steps)).recycles

    assert not recycles(few) and recycles(many) and recycles(many, many // 2)
    assert not recycles(many, 0.8 * many) and not recycles(many, 0.8 * many, many)

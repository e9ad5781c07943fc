"""The proposals for one matrix, each beside its record and its trial. It is collective."""

from typing import NamedTuple

from petsc4py import PETSc

from ..facts.record import Facts
from ..krylov.records import Diagnosis
from ..notes import Cause, Note
from ..precond.direct.base import Factorisation
from ..recipes.building import build
from . import policy
from .estimates import Estimate, Kind
from .history import Candidate, History, Progress
from .methods import METHODS
from .proposal import Declined, Proposal
from .sequence import Sequence
from .settings import Settings
from .trials import Log, Outcome, Trial


class Entry(NamedTuple):
    proposal: Proposal
    trial: Trial


class Pool:
    def __init__(
        self, facts: Facts, settings: Settings, sequence: Sequence, earlier: tuple[str, ...]
    ) -> None:
        """`earlier` are the names of the choices for the last pattern, and in a checkpoint."""
        self.history = History([], sequence)
        self.log = Log()
        self.facts = facts
        self.holds_users_recipe = bool(settings.recipe)
        self.is_out_of_time = False
        """Whether a factorisation was not begun for lack of time."""
        self._entries: dict[Candidate, Entry] = {}
        self._prefix, self._earlier = settings.prefix, earlier
        if settings.recipe:
            self._add(_given(settings))
            return
        if not facts.readable:
            self.log.remark(Note(Cause.UNREADABLE, (facts.P.getType(),)))
        for name, method in METHODS.items():
            for offer in method(facts) if settings.allows(name) else ():
                self._consider(offer, is_excluded=name in settings.exclude)
        self._update_trials()

    def __getitem__(self, candidate: Candidate) -> Entry:
        return self._entries[candidate]

    def refine(self, candidate: Candidate, P: PETSc.Mat) -> None:
        proposal = self[candidate].proposal
        proposal.refine(P)
        candidate.estimate = proposal.estimate
        self._update_trials()

    def note_set_up(self, candidate: Candidate) -> None:
        """It is now the current one, and its own count replaces the guess of a step's cost."""
        proposal = self[candidate].proposal
        self.history.current = candidate
        if candidate.estimate.kind is Kind.MULTILEVEL:
            proposal.count_step(self.facts)
            candidate.estimate = proposal.estimate

    def tell(self, candidate: Candidate, outcome: Outcome, note: Note) -> None:
        proposal, trial = self[candidate]
        self.log.tell(trial, outcome, note._replace(subject=proposal.preconditioner.title))

    def note_setback(
        self, diagnosis: Diagnosis, progress: Progress, P: PETSc.Mat
    ) -> Progress | None:
        """Record why the current candidate's turn has ended. Returns None if it can't go on."""
        history, current = self.history, self.history.current
        assert current
        has_failed = diagnosis.hopeless or diagnosis.ending
        for rival in history.rivals:
            rival.evidence *= policy.evidence(history, rival, progress)
        if has_failed:
            self.close(current, Note(Cause.NOT_FINITE if diagnosis.ending else Cause.STAGNATED), P)
            if current.estimate.kind is not Kind.FACTORISATION:
                current.stalled_in.add(history.transposed)
        else:
            self[current].proposal.reason = Cause.FASTEST
            cause = Cause.UNSTABLE if progress.is_unstable else Cause.SLOW
            self.tell(current, Outcome.LEFT, Note(cause))
        current.turn = progress.spent
        return None if has_failed else progress

    def close(self, candidate: Candidate, note: Note, P: PETSc.Mat | None) -> None:
        """It has failed. P is None if that was in its set-up."""
        proposal = self[candidate].proposal
        self.tell(candidate, Outcome.REJECTED if P is None else Outcome.LEFT, note)
        candidate.is_open = False
        M = proposal.preconditioner
        if isinstance(M, Factorisation) and M.shows_singular(P):
            self._close_for_singular(candidate)
        else:
            self._add_fallback(proposal.fallback(note.cause, was_set_up=P is not None))
        if P is None:
            self.free(candidate)

    def free(self, candidate: Candidate) -> None:
        proposal = self[candidate].proposal
        proposal.free()
        candidate.estimate = proposal.estimate

    def free_all(self) -> None:
        for candidate in self.history.candidates:
            self.free(candidate)

    def _consider(self, offer: Proposal | Declined, is_excluded: bool) -> None:
        if isinstance(offer, Declined):
            note = Note(Cause.EXCLUDED) if is_excluded else offer.note
            self.log.add(Trial(offer.recipe, note=note))
            return
        self.history.has_specialist |= offer.estimate.is_specialist
        if is_excluded:
            self.log.add(Trial(offer.recipe, note=Note(Cause.EXCLUDED)))
        else:
            self._add(offer)

    def _add(self, proposal: Proposal) -> None:
        proposal.prefix = self._prefix
        candidate = Candidate(proposal.name, proposal.estimate)
        candidate.evidence = policy.first_evidence(proposal.name, self._earlier)
        if proposal.name in self._earlier and proposal.reason is not Cause.GIVEN:
            proposal.reason = Cause.EARLIER_CHOICE
        self.history.candidates.append(candidate)
        self._entries[candidate] = Entry(proposal, self.log.add(Trial(proposal.recipe)))

    def _add_fallback(self, fallback: Proposal | None) -> None:
        if fallback:
            self._add(fallback)
            self._update_trials()

    def _close_for_singular(self, witness: Candidate) -> None:
        self.history.is_singular = True
        for rival in self.history.open:
            if policy.is_worth_trying_if_singular(rival, witness):
                continue
            rival.is_open = False
            if self[rival].trial.outcome is Outcome.NOT_TRIED:
                self[rival].trial.note = Note(Cause.SINGULAR)
            if rival is not self.history.current:
                self.free(rival)

    def _update_trials(self) -> None:
        for candidate, (proposal, trial) in self._entries.items():
            if trial.outcome is Outcome.NOT_TRIED:
                trial.recipe = proposal.recipe
                trial.seconds = policy.cost(self.history, candidate, 1) or None


def _given(settings: Settings) -> Proposal:
    """A user's recipe has no rival, and so needs no price."""
    assert settings.recipe
    M = build(settings.recipe, settings.prefix)
    kind = Kind.MULTILEVEL if M.strong else Kind.ONE_LEVEL
    kind = Kind.FACTORISATION if isinstance(M, Factorisation) else kind
    estimate = Estimate(kind, 0, 0, step=0, steps=1, trial=0, is_final=False)
    return Proposal(settings.recipe, estimate, Cause.GIVEN)

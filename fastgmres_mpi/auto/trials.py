"""The record, for the user, of what became of each candidate."""

from dataclasses import dataclass, fields
from enum import Enum
from functools import partial
from operator import attrgetter
from typing import Any

from ..notes import Cause, Note
from ..precond.base import Recipe
from ..recipes.building import name_of, versioned


class Outcome(Enum):
    CHOSEN = "chosen"
    LEFT = "left"
    REJECTED = "rejected"
    NOT_TRIED = "not tried"


@dataclass(eq=False)
class Trial:
    recipe: Recipe
    seconds: float | None = None
    """The last estimate of its set-up and one solve, with its risk."""
    products: int = 0
    outcome: Outcome = Outcome.NOT_TRIED
    note: Note = Note(Cause.DEARER)  # noqa: RUF009, as a note can't be changed

    def as_dict(self) -> dict[str, Any]:
        return {
            "name": name_of(self.recipe),
            "recipe": versioned(self.recipe),
            "estimate": self.seconds,
            "products": self.products,
            "outcome": self.outcome.value,
            "reason": str(self.note._replace(subject="")),
        }


_VALUES = attrgetter(*(each.name for each in fields(Trial)))


class Log:
    """The trials for one nonzero pattern, and the notes that `pc_notes` shows of them."""

    def __init__(self) -> None:
        self.trials: list[Trial] = []
        self.notes: list[Note] = []
        self._news: list[Note] = []

    def add(self, trial: Trial) -> Trial:
        self.trials.append(trial)
        return trial

    def tell(self, trial: Trial, outcome: Outcome, note: Note) -> None:
        """The note takes the place of any other on its subject."""
        trial.outcome, trial.note = outcome, note
        self.notes = [*(each for each in self.notes if each.subject != note.subject), note]
        self._news = [*(each for each in self._news if each.subject != note.subject), note]

    def remark(self, note: Note) -> None:
        """Add a note on the system, once and last."""
        self.notes = [*(each for each in self.notes if each != note), note]
        self._news = [*(each for each in self._news if each != note), note]

    def deferred(self) -> "partial[list[dict[str, Any]]]":
        """Return a function that lists the trials as they are now."""
        return partial(_as_dicts, [*map(_VALUES, self.trials)])

    def take_news(self) -> list[Note]:
        """Return the notes since the last call."""
        news, self._news = self._news, []
        return news


def _as_dicts(trials: list[tuple]) -> list[dict[str, Any]]:
    return [Trial(*values).as_dict() for values in trials]

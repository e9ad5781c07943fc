"""A rank's own numbers for the global indices that it meets."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address

_NONE = np.empty(0, np.int64)


class Numbering(NamedTuple):
    """The `owned` indices from `first` on come first, and then the `others` in their order."""

    first: int
    owned: int
    others: NDArray = _NONE

    def size(self) -> int:
        return self.owned + len(self.others)

    def indices(self) -> NDArray:
        """Return the global index of each number."""
        return np.concatenate((np.arange(self.first, self.first + self.owned), self.others))

    def extended(self, indices: NDArray) -> tuple["Numbering", NDArray]:
        """Append the indices that are new, in rising order. Also returns the number of each.

        A negative index gets the number -1.
        """
        indices = np.ascontiguousarray(indices, np.int64)
        others = np.empty(len(self.others) + len(indices), np.int64)
        others[: len(self.others)] = self.others
        numbers = np.empty(len(indices), np.int32)
        known = self.first, self.owned, len(self.others), address(others)
        count = native.routine("number")(len(indices), address(indices), *known, address(numbers))
        return Numbering(self.first, self.owned, others[: native.counted(count)].copy()), numbers

    def of_rows(self, block: int) -> "Numbering":
        """Return that of the rows, if this is of nodes that have so many each."""
        if block == 1:
            return self
        rows = (block * self.others[:, None] + np.arange(block)).reshape(-1)
        return Numbering(block * self.first, block * self.owned, rows)

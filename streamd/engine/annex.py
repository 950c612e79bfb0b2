"""The further state of channels that are explained by others. Few are, so it is kept apart from the rows."""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import dtype_of, view
from streamd.detect.explaining.explanation import Explanation
from streamd.engine.row import ROW, Row

EXPLANATION = dtype_of(Explanation)


class Annex:
    """For each such row: its explanation, and a second row that watches what is left unexplained."""

    def __init__(self) -> None:
        self.residuals, self.explanations = np.zeros(0, ROW), np.zeros(0, EXPLANATION)
        self.slots: dict[int, int] = {}  # by row
        self._free: list[int] = []

    def give(self, index: int) -> int:
        if index not in self.slots:
            if not self._free:
                held, more = len(self.residuals), len(self.residuals) // 2 + 1
                self.residuals, self.explanations = (
                    _longer(each, more) for each in (self.residuals, self.explanations)
                )
                self._free = list(range(held + more - 1, held - 1, -1))
            self.slots[index] = self._free.pop()
        return self.slots[index]

    def release(self, index: int) -> None:
        if index in self.slots:
            for part in self.parts(index):
                part.view(np.uint8)[:] = 0
            self._free.append(self.slots.pop(index))

    def parts(self, index: int) -> tuple[NDArray[np.void], ...]:
        """Those of a row, each as an array of one."""
        if (slot := self.slots.get(index)) is None:
            return ()
        return self.residuals[slot : slot + 1], self.explanations[slot : slot + 1]

    def residual(self, index: int) -> Row | None:
        return view(self.residuals, self.slots[index], Row) if index in self.slots else None

    def explanation(self, index: int) -> Explanation | None:
        return view(self.explanations, self.slots[index], Explanation) if index in self.slots else None


def _longer(records: NDArray[np.void], more: int) -> NDArray[np.void]:
    grown = np.zeros(len(records) + more, records.dtype)
    grown.view(np.uint8)[: records.nbytes] = records.view(np.uint8)
    return cast(NDArray[np.void], grown)

"""The further state of channels that are explained by others. Few are, so it is kept apart from the rows."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import as_records, dtype_of, view, views
from streamd.detect.explaining.explanation import Explanation, worst_expected
from streamd.engine.channels.row import ROW, Row

EXPLANATION = dtype_of(Explanation)


@kernel
def is_explained(mode_row: Row, explanations: Sequence[Explanation]) -> bool:
    """Whether the residual is judged just now, in place of the readings."""
    return mode_row.tuning.references > 0 and explanations[mode_row.residual_slot].in_charge


@kernel
def in_charge(mode_row: Row, residuals: Sequence[Row], explanations: Sequence[Explanation]) -> Row:
    """The row whose baseline and forecast speak for the channel just now."""
    return residuals[mode_row.residual_slot] if is_explained(mode_row, explanations) else mode_row


@kernel
def forecast_offset(mode_row: Row, residuals: Sequence[Row], explanations: Sequence[Explanation]) -> float:
    """Turns a level of that row's forecast into a reading. It is what the references usually give at worst."""
    if not is_explained(mode_row, explanations):
        return 0.0
    return worst_expected(explanations[mode_row.residual_slot], residuals[mode_row.residual_slot].maintenance.direction)


class ResidualTable:
    """For each such row: its explanation, and a second row that watches what is left unexplained."""

    def __init__(self) -> None:
        self._residuals, self._explanations = np.zeros(0, ROW), np.zeros(0, EXPLANATION)
        self.slots: dict[int, int] = {}  # by row
        self._free: list[int] = []

    def give(self, index: int) -> int:
        if index not in self.slots:
            if not self._free:
                held, more = len(self._residuals), len(self._residuals) // 2 + 1
                self._residuals, self._explanations = (
                    _longer(each, more) for each in (self._residuals, self._explanations)
                )
                self._free = list(range(held + more - 1, held - 1, -1))
            self.slots[index] = self._free.pop()
        return self.slots[index]

    def release(self, index: int) -> None:
        if index in self.slots:
            for part in self.memory(index):
                part[:] = 0
            self._free.append(self.slots.pop(index))

    @property
    def records(self) -> tuple[Sequence[Row], Sequence[Explanation]]:
        """For kernels."""
        return as_records(self._residuals, Row), as_records(self._explanations, Explanation)

    @property
    def views(self) -> tuple[Sequence[Row], Sequence[Explanation]]:
        """For kernels that are called from Python."""
        return views(self._residuals, Row), views(self._explanations, Explanation)

    def memory(self, index: int) -> list[NDArray[np.uint8]]:
        """The bytes of a row's residual and of its explanation, if it has those."""
        if (slot := self.slots.get(index)) is None:
            return []
        return [part[slot : slot + 1].view(np.uint8) for part in (self._residuals, self._explanations)]

    def residual(self, index: int) -> Row | None:
        return view(self._residuals, self.slots[index], Row) if index in self.slots else None

    def explanation(self, index: int) -> Explanation | None:
        return view(self._explanations, self.slots[index], Explanation) if index in self.slots else None


def _longer(records: NDArray[np.void], more: int) -> NDArray[np.void]:
    grown = np.zeros(len(records) + more, records.dtype)
    grown.view(np.uint8)[: records.nbytes] = records.view(np.uint8)
    return cast(NDArray[np.void], grown)

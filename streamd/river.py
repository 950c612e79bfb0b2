"""streamd's detectors as river drift detectors."""

from typing import Any

from river.base import DriftDetector, Estimator

from streamd.config.rules import ALERT_KINDS, AlertKind, Rule
from streamd.engine.changing.actions import accept
from streamd.engine.channels.row import ROW
from streamd.engine.engine import Engine
from streamd.engine.records import LARGEST_VALUE, Alert, Batch
from streamd.store import layouts, rows

_INTERVAL = 1.0  # river has no clock, so the samples are taken to be a second apart


class _Detector(DriftDetector, Estimator):  # type: ignore[misc]
    _kind: AlertKind

    def __init__(self, false_alarm_every: int, warmup: int, **settings: Any) -> None:
        super().__init__()
        self.false_alarm_every, self.warmup = false_alarm_every, warmup
        self.alert: Alert | None = None
        quiet = [kind for kind in ALERT_KINDS if kind != self._kind]
        budget = f"{false_alarm_every * _INTERVAL:.0f}s"
        self._rule = {"false_alarm_every": budget, "warmup": warmup, "disable": quiet, "find_states": False, **settings}
        self._samples = 0
        self._start()

    def _start(self) -> None:
        self._engine = Engine([Rule.model_validate(self._rule)])
        self._channel = self._engine.table[self._engine.channel("x")]

    def __getstate__(self) -> dict[str, Any]:
        """The row goes with its layout, so that a later release can read it. No episode is ever left open."""
        state = {name: value for name, value in vars(self).items() if name not in ("_engine", "_channel")}
        return state | {"_row": (layouts.describe(ROW), self._engine.table.memory(0)[0].tobytes())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        layout, row = state["_row"]
        for name in state.keys() - {"_row"}:
            setattr(self, name, state[name])
        self._start()
        rows.restore(self._engine.table, self._channel, row, layouts.rebuild(layout))

    def update(self, x: float) -> None:
        """Takes a value. NaN and infinity are passed over. After a drift, the new state is the baseline."""
        self._drift_detected = False
        if not abs(x) <= LARGEST_VALUE:
            return
        time, self._samples = self._samples * _INTERVAL, self._samples + 1
        for alert in self._engine.process(Batch.of([self._channel.index], [time], [x]), time):
            if alert.firing:
                self._drift_detected, self.alert = True, alert
                accept(self._engine, self._channel)


class ShiftDetector(_Detector):
    """Detects a change of level, with at most one false alarm in `false_alarm_every` samples on average.

    It learns the noise from the first `warmup` samples. `alert` describes the latest drift.

    >>> import numpy as np
    >>> values = np.random.default_rng(0).normal(size=1000) + 3 * (np.arange(1000) >= 700)
    >>> detector = ShiftDetector(false_alarm_every=100_000, warmup=500)
    >>> for index, value in enumerate(values):
    ...     detector.update(value)
    ...     if detector.drift_detected:
    ...         print(700 < index < 710, detector.alert.details["direction"])
    True up
    """

    _kind = "shift"

    def __init__(
        self, false_alarm_every: int = 100_000, warmup: int = 500, min_shift: float = 0.0, direction: str = "both"
    ) -> None:
        super().__init__(false_alarm_every, warmup, min_shift=min_shift, direction=direction)
        self.min_shift, self.direction = min_shift, direction


class VarianceDetector(_Detector):
    """Detects growing noise. The parameters are those of `ShiftDetector`.

    >>> import numpy as np
    >>> values = np.random.default_rng(0).normal(size=1000) * np.where(np.arange(1000) >= 700, 3, 1)
    >>> detector = VarianceDetector()
    >>> for index, value in enumerate(values):
    ...     detector.update(value)
    ...     if detector.drift_detected:
    ...         print(700 < index < 740)
    True
    """

    _kind = "variance"

    def __init__(self, false_alarm_every: int = 100_000, warmup: int = 500) -> None:
        super().__init__(false_alarm_every, warmup)

"""Runs river's drift detectors and anomaly models on channels. River is imported only when used."""

import contextlib
import importlib
import math
from collections.abc import Iterator
from typing import Any, get_args

from streamd.config.errors import UserError, printable
from streamd.config.rules import DriftClass, Model
from streamd.detect.checks.check import Check, Depth
from streamd.detect.checks.wording import Description, Wording
from streamd.detect.compiling.compiled import kernel
from streamd.detect.compiling.layout import Cold, Record
from streamd.detect.episode import RETURNED, Episode, fire, resolve
from streamd.detect.learning.watch import Watch

_LEARN_FIRST = 300  # samples before an anomaly score is believed
_IN_A_ROW, _LONGEST_TRIAL = 3, 3000
_DEVIATIONS_ACROSS = 12  # standard deviations from 0 to 1


@contextlib.contextmanager
def _panics_as_errors() -> Iterator[None]:
    """Parts of river are in Rust, whose failures pass for a request to exit."""
    try:
        yield
    except (Exception, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as panic:
        raise RuntimeError(str(panic)) from None


class RiverModel:
    """Tells, sample by sample, whether a river model finds something."""

    def __init__(self, settings: Model) -> None:
        self.settings = settings
        self._drifts = settings.river in get_args(DriftClass)
        module = importlib.import_module("river.drift" if self._drifts else "river.anomaly")
        seeded = {"seed": 0} if settings.river in ("KSWIN", "HalfSpaceTrees") else {}
        try:
            with _panics_as_errors():
                self._model: Any = getattr(module, settings.river)(**seeded | settings.params)
        except Exception as error:
            raise UserError(f"model {settings.river}: {printable(str(error))}") from None
        if not self._drifts:
            scalers = importlib.import_module("river.preprocessing")
            self._scaler = scalers.StandardScaler()
            self._usual_scores = importlib.import_module("river.stats").Quantile(settings.quantile)
        self._samples = self._run = 0
        self.quiet = 0  # samples since it last found something

    def try_out(self) -> None:
        """Raises `UserError` for parameters that river takes at first, and fails on later."""
        sizes = [value for value in self.settings.params.values() if isinstance(value, int)]  # some windows must fill
        try:
            for sample in range(min(2 * max([_LEARN_FIRST // 2, *sizes]), _LONGEST_TRIAL)):
                self.update(math.sin(sample**2), dict.fromkeys(self.settings.inputs, math.cos(sample**2)))
        except Exception as error:
            name, params = self.settings.river, self.settings.params
            raise UserError(f"model {name} cannot work with the params {params}: {printable(str(error))}") from None

    def update(self, value: float, others: dict[str, float]) -> bool:
        with _panics_as_errors():
            if self._drifts:
                self._model.update(value)
            found = bool(self._model.drift_detected) if self._drifts else self._is_anomalous({"": value} | others)
        self.quiet = 0 if found else self.quiet + 1
        return found

    def _is_anomalous(self, readings: dict[str, float]) -> bool:
        self._samples += 1
        # Half-space trees expect features between 0 and 1; this puts ±6 standard deviations there.
        scaled = {name: 0.5 + z / _DEVIATIONS_ACROSS for name, z in self._scaler.transform_one(readings).items()}
        score = self._model.score_one(scaled)
        unusual = self._samples > 2 * _LEARN_FIRST and score > self._usual_scores.get()
        self._run = self._run + 1 if unusual else 0
        if self._run < _IN_A_ROW and self._samples > _LEARN_FIRST:
            self._usual_scores.update(score)
        self._scaler.learn_one(readings)
        self._model.learn_one(scaled)
        return self._run >= _IN_A_ROW


class Finding(Record):
    """The model itself cannot be compiled, so the engine runs it after each batch."""

    episode: Episode


class ModelWatch(Watch):
    finding: Cold[Finding]


@kernel
def _episode(watch: ModelWatch) -> Episode:
    return watch.finding.episode


def note_finding(watch: ModelWatch, found: bool, time: float, value: float) -> None:
    """Begins or ends the episode."""
    if found:
        fire(watch.finding.episode, time, time, math.nan, value)
    else:
        resolve(watch.finding.episode, RETURNED, value)


def _tell(watch: ModelWatch, wording: Wording) -> Description:
    name = wording.rule.model.river if wording.rule.model else "model"
    sentence = f"{wording.name} looks unusual to {name} at {wording.level(wording.after)}"
    return f"{sentence}, from about {wording.onset()}", {"model": name}


CHECK = Check(
    kind="model",
    state=ModelWatch,
    episode=_episode,
    rests_on=Depth.EVERYTHING,
    retune=lambda watch, before, rule: rule.model != before.model,
    tell=_tell,
    tell_return=lambda watch, wording: "looks usual to its model again",
)

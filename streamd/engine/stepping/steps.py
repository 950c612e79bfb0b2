"""What the kernel is given to do: samples, and between them what one channel must hear of another."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamd.detect.compiling.layout import Byte, Ints, Record, Word, dtype_of
from streamd.detect.timing.clock import RESET, TAKEN
from streamd.engine.records import Batch

(
    SAMPLE,
    FLAG,  # the maintenance flag of a channel has changed, in a message that has no sample of that channel
    QUESTION,  # how does a reference stand? The kernel makes it an answer, so that the journal can keep that
    ANSWER,
    MODE,  # the mode of a channel has changed, in a message that has no sample of that channel
) = range(5)


class Trace(Record):
    """How a channel was judged at one sample. NaN, or an infinite limit, where it had no such figure."""

    evidence: float  # the highest since the trace before
    baseline: float
    usual_noise: float
    noise: float
    expected: float  # from its references
    low_limit: float
    high_limit: float


class Step(Record):
    kind: Byte
    suspended: bool  # SAMPLE, FLAG: the channel is under maintenance
    is_switch: bool  # SAMPLE, QUESTION: the channel, or the reference, is a mode or a flag
    is_derived: bool  # SAMPLE: it is made of others, so `stamp` is its date and `when` is given too
    slot: Byte  # QUESTION, ANSWER: the reference's place among the channel's
    reference_status: Byte  # ANSWER
    reached: bool  # by the kernel, which then sets the verdict
    verdict: Byte
    is_traced: bool
    channel: Word
    mode_row: Word  # SAMPLE, MODE: the row that judges it
    reference: Word  # QUESTION
    stamp: float  # FLAG, MODE: when it changed, on the driver's clock. ANSWER: of the reference's last sample
    value: float
    # What the channel's clock has decided of a sample that it takes.
    time: float
    date: float
    when: float
    reading: float  # that was judged: a counter's rate, an angle unwrapped, or NaN for none
    trace: Trace


STEP = dtype_of(Step)


@dataclass(frozen=True, slots=True)
class Steps:
    """In the order in which they are taken. Those of one message share a number in `messages`."""

    records: NDArray[np.void]
    messages: Ints

    @classmethod
    def of(cls, batch: Batch) -> Self:
        """Its samples, each to be judged in its channel's own row."""
        records = np.zeros(len(batch), STEP)
        records["channel"] = records["mode_row"] = batch.channels
        records["stamp"], records["value"] = batch.times, batch.values
        return cls(records, batch.messages)

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, places: Ints) -> "Steps":
        return Steps(self.records.take(places), self.messages[places])

    def taken(self) -> NDArray[np.bool_]:
        """Which were samples that their channels took."""
        return np.asarray((self.records["verdict"] == TAKEN) | (self.records["verdict"] == RESET))

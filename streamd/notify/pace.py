"""How fast a service takes messages, and how long it is given to answer."""

import time

_LONGEST_PATIENCE = 300.0


class Rate:
    """So many messages at once, and then one after each pause."""

    def __init__(self, pause: float = 0.0, at_once: int = 1) -> None:
        self._pause, self._credit = pause, pause * (at_once - 1)
        self._free_at = -float("inf")  # when all that was sent will have been paid for

    def wait_for(self, messages: int) -> float:
        """Seconds until the last of so many more can go."""
        return max(max(self._free_at - time.monotonic(), 0.0) + self._pause * (messages - 1) - self._credit, 0.0)

    def spend(self) -> None:
        self._free_at = max(self._free_at, time.monotonic()) + self._pause


class Patience:
    """A service that was given up on may have taken the message, and would get it again and again. So this grows."""

    def __init__(self, seconds: float) -> None:
        self._least = self.seconds = seconds

    def ran_out(self) -> None:
        self.seconds = max(min(3 * self.seconds, _LONGEST_PATIENCE), self._least)

    def answered_after(self, seconds: float) -> None:
        self.seconds = min(self.seconds, max(self.seconds / 2, 3 * seconds, self._least))

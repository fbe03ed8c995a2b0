"""What counts as a fit's time. Outside a study these calls do no harm."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Clock:
    """This process's CPU time, less what was spent while paused, plus what was charged.

    `on_pause(True)` is called when a pause begins, and `on_pause(False)` when it ends.
    """

    def __init__(self) -> None:
        # The id of a script that uses `charge` hashes these attributes, so they must stay.
        self.on_pause: Callable[[bool], None] = lambda paused: None
        self._pauses, self._offset = 0, 0.0

    @property
    def paused(self) -> bool:
        """Whether a pause is under way."""
        return self._pauses > 0

    def seconds(self) -> float:
        """The clock's reading. Only the difference between two readings has a meaning."""
        return self._offset + (0 if self.paused else time.process_time())

    def charge(self, seconds: float) -> None:
        """Add the CPU time of another process to the running fit."""
        self._offset += seconds

    def pause(self) -> None:
        """Stop the clock. Pauses may nest."""
        self._pauses += 1
        if self._pauses == 1:
            self._offset += time.process_time()
            self.on_pause(True)

    def resume(self) -> None:
        """End the latest pause."""
        self._pauses -= 1
        if self._pauses == 0:
            self._offset -= time.process_time()
            self.on_pause(False)


CLOCK = Clock()
charge = CLOCK.charge


@contextmanager
def off_the_clock() -> Iterator[None]:
    """For start-up: the block counts toward neither a fit's `timeout` nor its `cpu_seconds`.

    Examples:
        >>> from simstudy.clock import off_the_clock
        >>> with off_the_clock():
        ...     squares = [number**2 for number in range(1000)]
    """
    CLOCK.pause()
    try:
        yield
    finally:
        CLOCK.resume()

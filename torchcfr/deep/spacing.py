"""When a run can afford a score."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchcfr._util import clock

UNSPACED = 100_000  # the sequences up to which a score costs less than an iteration
SHARE = 0.25  # of a run, at most
SEQUENCES_PER_SECOND = 4e6  # a guess, until one score has been timed


class Spacing:
    """It counts from the `trained` seconds at which a run starts or resumes."""

    def __init__(self, trained: float) -> None:
        self.spent, self.last, self._start = 0.0, 0.0, trained

    def allows(self, trained: float, guess: float) -> bool:
        """Whether a score now, and another at the end, keep scoring within its share.

        A score takes as long as the last one did, or else the seconds of the `guess`.
        """
        cost = self.last or guess
        return (self.spent + 2 * cost) * (1 - SHARE) <= SHARE * (trained - self._start)

    @contextmanager
    def timing(self) -> Iterator[None]:
        """An outer block counts in place of those within it."""
        began, spent = clock.now(), self.spent
        yield
        self.last = clock.now() - began
        self.spent = spent + self.last

"""Chooses the length of windows. Every rank sees the same verdicts, and so chooses alike."""

from hpcsim.errors import HpcsimError

_LONGEST = 1e30
_HOPELESS = 2200  # halvings that take any float to 0


class Pacer:
    """Long windows spread the cost of copying tiles. Too long, and errors creep in from the rim."""

    def __init__(self, reckless: bool) -> None:
        self._reckless = reckless
        self.restart(1.0)

    def restart(self, peak_rate: float) -> None:
        self.length = min(2.0 / peak_rate, 1e3)
        self._clean = 20  # windows in a row with no warning; a run starts by growing fast
        self._failures = 0

    def passed(self, length: float, warned: bool) -> None:
        self._failures = 0
        if self._reckless:
            self.length = 3 * length
        elif warned:
            self.length, self._clean = min(self.length, length) * 0.9, 0
        elif length >= 0.99 * self.length:
            # A retry costs far more than a short window, so grow by less than the warning's margin.
            self._clean += 1
            self.length = min(self.length * (1.0 + min(0.25, 0.015 * self._clean)), _LONGEST)

    def failed(self, length: float) -> None:
        self._failures += 1
        self.length, self._clean = length * (0.7 if self._failures == 1 else 0.5), 0
        if self._failures > _HOPELESS:
            raise HpcsimError(
                "the ranks disagree on every window. Run them all on one kind of machine, "
                "with one installation of hpcsim."
            )

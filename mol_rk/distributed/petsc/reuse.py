"""When to rebuild a preconditioner. It uses counts, since timings would differ between ranks."""

import math

# A set-up costs as much as so many applications. A higher value keeps an old one for longer.
_SETUP_COST = 20.0
# The pace is the iterations for each digit gained, and is 1 where multigrid suits. Beyond this
# pace, the other kind of preconditioner is tried.
_SLOW = 6.0
# At this pace a solve is abandoned, if a new set-up may help.
_TOO_SLOW = 15.0
# A failure counts as this pace, so that any preconditioner that converges is preferred.
_HOPELESS = 100.0
# A solve on an old set-up is abandoned at this multiple of the pace that it had when fresh.
_SLOWDOWN = 3
# The other kind of preconditioner must be this many times as quick to be worth a switch.
_ADVANTAGE = 2


class PreconditionerReuse:
    """Says when a new set-up is `due`, and whether to make it `with_ilu` in place of multigrid.

    An old set-up is kept until the extra cycles that it has caused cost as much as a new one.
    Multigrid fails where stiff reactions bind a point's species together, and incomplete factors
    slow down on a fine mesh, so a slow kind is replaced by the other, unless that was slow too.
    """

    def __init__(self, may_switch: bool) -> None:
        self.due, self.with_ilu = True, False
        self.fresh = False  # the set-up is of the present Jacobian and shifts
        self._pace = {False: 0.0, True: 0.0 if may_switch else math.inf}  # when last fresh
        self._cycles = self._digits = self._lost = 0.0

    def aged(self) -> None:
        self.fresh = False

    def renewed(self) -> None:
        self.due, self.fresh = False, True
        self._cycles = self._digits = self._lost = 0.0

    def patience(self, rtol: float) -> float:
        """The iterations after which a solve should start again, with a new set-up."""
        if not self.fresh:
            return max(_TOO_SLOW, _SLOWDOWN * self._pace[self.with_ilu]) * _digits(rtol)
        return _TOO_SLOW * _digits(rtol) if self._has_alternative else math.inf

    def solved(self, iterations: int, cycles_each: int, rtol: float) -> None:
        digits = _digits(rtol)
        cycles, gain = cycles_each * iterations, cycles_each * digits
        if self.fresh:
            self._cycles += cycles
            self._digits += gain
            self._judge(iterations / digits)
        elif self._digits:
            self._lost = max(0.0, self._lost + cycles - gain * self._cycles / self._digits)
            self.due |= self._lost > _SETUP_COST
        else:  # it was out of date before its first solve, which then serves as the baseline
            self._cycles, self._digits = cycles, gain

    def failed(self) -> None:
        if self.fresh:
            self._judge(_TOO_SLOW if self._has_alternative else _HOPELESS)
        else:
            self.due = True

    @property
    def _has_alternative(self) -> bool:
        return self._pace[not self.with_ilu] < _TOO_SLOW / _ADVANTAGE

    def _judge(self, pace: float) -> None:
        if self.due:
            return
        pace = self._pace[self.with_ilu] = min(pace, _HOPELESS)
        if pace > _SLOW and self._pace[not self.with_ilu] < pace / _ADVANTAGE:
            self.due, self.with_ilu = True, not self.with_ilu


def _digits(rtol: float) -> float:
    return max(1.0, -math.log10(rtol))

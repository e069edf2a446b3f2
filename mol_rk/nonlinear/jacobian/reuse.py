"""The policy for reusing a Jacobian."""

from mol_rk.linalg.base import SolverCosts

# A new Jacobian is due from this rate of Newton's iteration, if it costs nothing.
_BASE_RATE = 0.01
# That rate rises by this for each Newton iteration that a Jacobian costs.
_RATE_PER_PRICE = 0.02
# It rises by this share of the linear solver's own contraction, which no Jacobian would improve.
_SHARE_OF_CONTRACTION = 0.5
# With a factor for each shift, the first two are RADAU5's rate, which its order relies on.
_RADAU5_RATE = 0.001
# Above this rate, no Jacobian is too expensive to renew.
_SLOWEST_RATE = 0.25
# A renewal that forces new factors waits for a rate that is higher by this power of their cost.
_SETUP_POWER = 1.5


class ReusePolicy:
    """Says when ``J`` is evaluated anew, from how fast Newton's iteration contracts."""

    def __init__(self, constant: bool) -> None:
        self._constant = constant
        self._fresh = True  # it was evaluated for the step in hand
        self._due = False
        self._due_with_new_shifts = False  # one would help, but is not worth factors of its own

    @property
    def is_current(self) -> bool:
        """Whether no newer Jacobian could have served the step in hand better."""
        return self._fresh or self._constant

    def is_due(self, new_shifts: bool) -> bool:
        return self._due or (self._due_with_new_shifts and new_shifts)

    def renewed(self) -> None:
        self._due = self._due_with_new_shifts = False
        self._fresh = True

    def confirm(self) -> None:
        """A comparison with `fun` has shown that a new Jacobian would not help."""
        self._due = self._due_with_new_shifts = False

    def after_success(self, rate: float, price: float, costs: SolverCosts) -> None:
        """Learn from an accepted step. `price` is that of a Jacobian, in Newton iterations."""
        self._fresh = False
        if self._constant:
            return
        threshold = _BASE_RATE + _RATE_PER_PRICE * price + _SHARE_OF_CONTRACTION * costs.contraction
        if costs.factors_each_shift:
            threshold = _RADAU5_RATE * (1 + price)
        self._due_with_new_shifts = rate > min(_SLOWEST_RATE, threshold)
        self._due = rate > min(_SLOWEST_RATE, threshold * max(1.0, costs.setup) ** _SETUP_POWER)

    def after_failure(self, mid_step: bool) -> None:
        """A Jacobian from the middle of the failed step does not suit a shorter one."""
        self._due = not self._constant and (mid_step or not self._fresh)

    def expire(self) -> None:
        """The problem has changed, so nothing that is known of its Jacobian holds."""
        self._due, self._fresh = not self._constant, False

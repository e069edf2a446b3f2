"""What `check_jacobian` returns."""

from dataclasses import dataclass
from typing import NamedTuple

# Values that differ by less than this share are printed with more digits, to show the difference.
_CLOSE = 1e-3


class WrongEntry(NamedTuple):
    """An entry of a Jacobian, as given and as measured from ``fun``."""

    row: int
    column: int
    given: float | complex
    measured: float | complex

    def __str__(self) -> str:
        close = abs(self.given - self.measured) < _CLOSE * abs(self.measured)
        digits = 9 if close else 5
        return (
            f"jac[{self.row}, {self.column}] is {self.given:.{digits}g}, "
            f"but differences of fun give {self.measured:.{digits}g}"
        )


@dataclass(frozen=True)
class JacobianReport:
    """The result of `check_jacobian`.

    Attributes
    ----------
    worst : tuple of WrongEntry
        Up to three wrong entries from the worst rows, each with `row`, `column`, `given` and
        `measured`. It is empty only if the Jacobian is right.
    wrong_rows : int
        How many rows disagree with ``fun``.
    transposed : bool
        Whether the transpose of the Jacobian would fit those rows.
    nfev : int
        The calls of ``fun`` that the check took.
    """

    worst: tuple[WrongEntry, ...]
    wrong_rows: int
    transposed: bool
    nfev: int

    @property
    def ok(self) -> bool:
        """Whether no row disagrees with ``fun``."""
        return not self.worst

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.ok:
            return "jac agrees with differences of fun."
        rows = "1 row" if self.wrong_rows == 1 else f"{self.wrong_rows} rows"
        lines = [f"jac disagrees with fun in {rows}:", *(f"  {entry}" for entry in self.worst)]
        if self.transposed:
            lines.append("Its transpose fits: jac[i, j] must be the derivative of fun[i] by y[j].")
        return "\n".join(lines)

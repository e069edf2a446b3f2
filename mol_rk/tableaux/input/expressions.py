"""The value of a coefficient that is typed as text, such as ``"(4 - sqrt(6)) / 10"``.

The text is parsed by recursive descent and never run as code. The work is in extended precision,
so that a closed form gives the nearest float64.
"""

import re
from typing import Any

from ..coefficients.precision import context

# The most characters in one coefficient. It bounds the time that a bad one can take.
MAX_LENGTH = 1000
# Each bracket, sign or power is a level, and Python's own stack must hold them all.
MAX_DEPTH = 50
# Every intermediate value lies between 10^-300 and 10^300, or is zero.
_MAX_EXPONENT = 300

_SPELLINGS = str.maketrans(
    dict.fromkeys("−–‐‑‒－", "-") | dict.fromkeys("×·⋅", "*") | dict.fromkeys("÷⁄∕", "/")
)
_SYNONYMS = {"**": "^", "π": "pi"}
_FUNCTIONS = ("sqrt", "sin", "cos")
_DIGITS = r"\d+(?:_\d+)*"
_NUMBER = re.compile(rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE]([+-]?{_DIGITS}))?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[A-Za-z_]+|\*\*|\S")
_OUT_OF_RANGE = f"a value in it lies outside 1e-{_MAX_EXPONENT} to 1e{_MAX_EXPONENT}"


def evaluate(text: str) -> float:
    """Return the value of `text`, or raise a `ValueError` whose message is a clause saying why."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}")
    words = (match[0].lower() for match in _TOKEN.finditer(text.translate(_SPELLINGS)))
    return float(_Parser([_SYNONYMS.get(word, word) for word in words]).whole())


class _Parser:
    """One method for each level of precedence, which is Python's."""

    def __init__(self, tokens: list[str]) -> None:
        self._tokens, self._depth = tokens[::-1], 0

    def whole(self) -> Any:
        value = self._sum()
        if self._tokens:
            raise self._unexpected("an operator")
        return value

    def _sum(self) -> Any:
        value = self._product()
        while operator := self._take("+", "-"):
            term = self._product()
            value = _in_range(value + term if operator == "+" else value - term)
        return value

    def _product(self) -> Any:
        value = self._signed()
        while operator := self._take("*", "/"):
            factor = self._signed()
            if operator == "/" and not factor:
                raise ValueError("it divides by zero")
            value = _in_range(value * factor if operator == "*" else value / factor)
        return value

    def _signed(self) -> Any:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
        if sign := self._take("+", "-"):
            value = self._signed() * (1 if sign == "+" else -1)
        else:
            value = _apply("sqrt", self._atom()) if self._take("√") else self._atom()
            if self._take("^"):
                value = _power(value, self._signed())
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        if self._take("pi"):
            return +context().pi
        if function := self._take(*_FUNCTIONS):
            return _apply(function, self._bracket(f"'(' after {function}"))
        if self._tokens and (match := _NUMBER.fullmatch(self._tokens[-1])):
            self._tokens.pop()
            return _number(match)
        return self._bracket(f"a number, pi, {', '.join(_FUNCTIONS)} or '('")

    def _bracket(self, wanted: str) -> Any:
        if not self._take("("):
            raise self._unexpected(wanted)
        value = self._sum()
        if not self._take(")"):
            raise self._unexpected("an operator or ')'")
        return value

    def _take(self, *choices: str) -> str | None:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in choices else None

    def _unexpected(self, wanted: str) -> ValueError:
        if not self._tokens:
            return ValueError(f"it ends where it needs {wanted}")
        found = self._tokens[-1][:20]
        hint = "; write decimals with a point" if found == "," else ""
        return ValueError(f"it has {found!a} where it needs {wanted}{hint}")


def _number(match: re.Match[str]) -> Any:
    whole, _, decimals = match[0].partition("e")[0].replace("_", "").partition(".")
    exponent = int(match[1] or 0) - len(decimals)
    if abs(exponent) > MAX_LENGTH + _MAX_EXPONENT:
        raise ValueError(_OUT_OF_RANGE)
    digits, scale = context().mpf(int(whole + decimals)), 10 ** abs(exponent)
    return _in_range(digits * scale if exponent > 0 else digits / scale)


def _apply(function: str, argument: Any) -> Any:
    if function == "sqrt" and argument < 0:
        raise ValueError("it takes the root of a negative number")
    return _in_range(getattr(context(), function)(argument))


def _power(base: Any, exponent: Any) -> Any:
    if not base and exponent < 0:
        raise ValueError("it divides by zero")
    if base < 0 and exponent != int(exponent):
        raise ValueError("it takes the root of a negative number")
    # The size is checked first, since 9**9**9 has 370 million digits.
    if base and abs(exponent * context().log10(abs(base))) > _MAX_EXPONENT:
        raise ValueError(_OUT_OF_RANGE)
    return base**exponent


def _in_range(value: Any) -> Any:
    if value and not 10.0**-_MAX_EXPONENT <= abs(value) <= 10.0**_MAX_EXPONENT:
        raise ValueError(_OUT_OF_RANGE)
    return value

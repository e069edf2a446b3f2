"""The terms of the equations by name, so that they can be wrapped or exchanged one by one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mol_rk.problem.forms import Linear, Semilinear, varies
from mol_rk.problem.system import Equations


def terms_of(equations: Equations) -> dict[str, Any]:
    """Each function or constant that the user gave, with None for those left out."""
    fun, terms = equations.fun, {"jac": equations.jac, "mass": equations.mass}
    if isinstance(fun, Linear):
        return terms | {"A": fun.A, "b": fun.b}
    if isinstance(fun, Semilinear):
        return terms | {"Q": fun.Q, "g": fun.g, "g_jac": fun.g_jac}
    return terms | {"fun": fun}


def with_terms(equations: Equations, changed: dict[str, Any]) -> Equations:
    terms = terms_of(equations) | changed
    if "A" in terms:
        terms["fun"] = Linear(terms["A"], terms["b"])
    elif "Q" in terms:
        terms["fun"] = Semilinear(terms["Q"], terms["g"], terms["g_jac"])
    return replace(equations, fun=terms["fun"], jac=terms["jac"], mass=terms["mass"])


class Inputs:
    """The user's functions and their `args`, which may be exchanged between steps."""

    def __init__(self, equations: Equations) -> None:
        self.exchange(equations)

    def exchange(self, equations: Equations) -> None:
        """Call the functions of these equations from now on. Their constants are not read."""
        self.given, self._terms = equations, terms_of(equations)

    def forwarding(self) -> Equations:
        """Equations whose functions call whichever ones are current."""
        functions = {name: self._forward(name) for name, v in self._terms.items() if varies(v)}
        return replace(with_terms(self.given, functions), args=())

    def _forward(self, name: str) -> Callable[..., Any]:
        return lambda *point: self._terms[name](*point, *self.given.args)

"""The methods that have a name. A name is the family and its classical order."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import cache, partial
from typing import NamedTuple

from .coefficients import dirks, families
from .coefficients.mdirk import mdirk
from .input.arrays import is_method_object
from .tableau import Tableau


class _Family(NamedTuple):
    build: Callable[[int], families.Coefficients]
    deficit: int  # the order is twice the stages, less this
    listed: tuple[int, ...]


_FAMILIES = {
    "radau": _Family(families.radau_iia, 1, (1, 3, 5, 7, 9, 11, 13)),
    "gauss": _Family(families.gauss, 0, (2, 4, 6, 8)),
    "radau_ia": _Family(families.radau_ia, 1, (3, 5, 7)),
    "lobatto_iiia": _Family(families.lobatto_iiia, 2, (2, 4, 6)),
    "lobatto_iiic": _Family(families.lobatto_iiic, 2, (2, 4, 6)),
}

# Of each order's two ESDIRK pairs the other is reached by its paper's name. `kvaerno3` and
# `kvaerno5` are as ARKODE lists them. `kvaerno4` has the diagonal 0.5728, as in Diffrax, where
# ARKODE's has 0.4359 and is not L-stable.
_PUBLISHED = {
    "sdirk4": "SDIRK4(3)",
    "esdirk3": "ESDIRK3(2)5L[2]SA",
    "esdirk4": "ESDIRK4(3)6L[2]SA",
    "esdirk5": "ESDIRK5(4)7L[2]SA2",
    "kvaerno3": "Kvaerno 3/2",
    "kvaerno4": "Kvaerno 4/3",
    "kvaerno5": "Kvaerno 5/4",
    "dirk3_wso2": "DIRK-(4,3,2)",
    "dirk3_wso3": "DIRK-(4,3,3)",
    "dirk4_wso3": "DIRK-(6,4,3)",
    "dirk4_wso4": "DIRK-(7,4,4)",
    "dirk5_wso4": "DIRK-(12,5,4)",
    "dirk5_wso5": "DIRK-(12,5,5)",
}

_NORDIC_LETTERS = {0xE6: "ae", 0xF8: "o"}  # as in the name of Kværnø
_ALIASES = {"mirk2": "midpoint", "tr-bdf2": "trbdf2", "tr_bdf2": "trbdf2"} | {
    title.lower().replace(" ", ""): name for name, title in _PUBLISHED.items()
}

_BURRAGE = (
    'Burrage, "A special family of Runge-Kutta methods for solving stiff differential '
    'equations", BIT 18 (1978)'
)
_XIAO = 'Xiao, "Order results for algebraically stable mono-implicit Runge-Kutta methods"'


def _sirk(stages: int, near: float, name: str) -> Tableau:
    return Tableau(*families.sirk_of_extra_order(stages, near), name=name, source=_BURRAGE)


def _mirk3(name: str) -> Tableau:
    A = [[1 / 4, 3 / 4], [-1 / 12, 5 / 12]]
    return Tableau(A, A[0], [1, 1 / 3], name=name, source=f"(2.2b) of {_XIAO}")


def _mirk4(name: str) -> Tableau:
    member = Tableau.mirk4(3 / 4)
    return Tableau(member.A, member.b, member.c, name=name, source=f"(2.3), c2 = 3/4, of {_XIAO}")


_SINGLES: dict[str, Callable[[str], Tableau]] = {
    "backward_euler": lambda name: Tableau([[1]], [1], name=name),
    "crank_nicolson": lambda name: Tableau([[0.0, 0.0], [0.5, 0.5]], [0.5, 0.5], name=name),
    "sdirk2": dirks.sdirk2,
    "sdirk3": dirks.sdirk3,
    "crouzeix3": dirks.crouzeix3,
    "crouzeix4": dirks.crouzeix4,
    "trbdf2": dirks.trbdf2,
    **{name: partial(dirks.published, title) for name, title in _PUBLISHED.items()},
    "mdirk2": mdirk,
    "y12nbf": mdirk,
    # No other SIRK of order s + 1 is A-stable.
    "sirk2": partial(_sirk, 1, 0.5),
    "sirk3": partial(_sirk, 2, 0.79),
    "sirk4": partial(_sirk, 3, 1.07),
    "sirk6": partial(_sirk, 5, 0.47),
    "midpoint": lambda name: Tableau([[0.5]], [1], name=name),
    "mirk3": _mirk3,
    "mirk4": _mirk4,
}


EXPLICIT = {"rkc2": 2, "rock4": 4}  # the orders of the methods that have no fixed tableau


def methods() -> list[str]:
    """List the names that `tableau` knows.

    The Radau, Gauss and Lobatto families go on beyond the orders listed, to 30 stages.
    The method ``"radau"`` is not here, as it switches among three tableaux. Nor are
    ``"rkc2"`` and ``"rock4"``, whose number of stages varies.
    """
    generated = [f"{stem}{order}" for stem, family in _FAMILIES.items() for order in family.listed]
    return [*generated, *_SINGLES]


def tableau(name: str) -> Tableau:
    """Return the coefficients of a named method.

    Parameters
    ----------
    name : str
        One of `methods`, a higher order of one of their families (``"gauss12"``), or a published
        DIRK's name in its paper (``"DIRK-(7,4,4)"``). Case is ignored.

    Returns
    -------
    Tableau
        Its ``source`` credits published coefficients.
    """
    if not isinstance(name, str):
        raise TypeError(f"A method's name must be a string such as 'radau5', not {name!r}.")
    key = name.lower().replace(" ", "").translate(_NORDIC_LETTERS)
    return _build(_ALIASES.get(key, key))


def as_tableau(method: str | Tableau) -> Tableau:
    """Return the tableau of a `method` argument."""
    if not isinstance(method, str | Tableau):
        if is_method_object(method):
            return Tableau(method)
        raise TypeError(f"`method` must be a name such as 'radau5' or a Tableau, not {method!r}.")
    return tableau(method) if isinstance(method, str) else method


@cache
def _build(name: str) -> Tableau:
    if name in _SINGLES:
        return _SINGLES[name](name)
    match = re.fullmatch(r"([a-z_]+)([0-9]+)", name)
    if match and match[1] in _FAMILIES:
        return _generate(match[1], int(match[2]))
    for title in dirks.published_schemes():
        if title.lower() == name:
            return dirks.published(title, title)
    if name == "radau":
        raise ValueError(
            "'radau' varies its order and has no single tableau: "
            "pick 'radau5', 'radau9' or 'radau13'."
        )
    if name in EXPLICIT:
        raise ValueError(
            f"{name!r} picks its number of stages at each step, and has no fixed tableau to return "
            f"or analyze. It is explicit and of order {EXPLICIT[name]}; run it with "
            f"solve_ivp(..., method={name!r})."
        )
    close = get_close_matches(name, ["radau", *EXPLICIT, *methods()], n=3)
    hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    raise ValueError(f"Unknown method {name!r}.{hint} mol_rk.methods() lists the names.")


def _generate(stem: str, order: int) -> Tableau:
    family = _FAMILIES[stem]
    stages, odd = divmod(order + family.deficit, 2)
    if odd or order < 1 or stages > families.MAX_STAGES:
        first, last = 2 - family.deficit % 2, 2 * families.MAX_STAGES - family.deficit
        raise ValueError(
            f"Unknown method '{stem}{order}': the number is the classical order, so the family is "
            f"'{stem}{first}', '{stem}{first + 2}', ..., '{stem}{last}'."
        )
    return Tableau(*family.build(stages), name=f"{stem}{order}")

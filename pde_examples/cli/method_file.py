"""A method on the command line: a name, or a JSON file with the user's own tableau."""

import json
import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import mol_rk

METHOD_HELP = "a name from `mol-rk methods`, or a tableau in FILE.json"
_KEYS = {
    "a": "A",
    "b": "b",
    "c": "c",
    "b_embedded": "b_embedded",
    "name": "name",
    "source": "source",
}
_KEY_HELP = 'the keys must be "A" and "b", and may include "c", "b_embedded", "name" and "source"'
# Room for the most stages and the longest entries that `Tableau` takes, in UTF-16.
_MAX_BYTES = 6_000_000
# Control characters other than white space, and halves of surrogate pairs.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ud800-\udfff]")


def read_method(word: str) -> str | mol_rk.Tableau:
    """Return the tableau in a ``.json`` file, and any other word as it is.

    The keys may be in either case. A tableau without a ``name`` is named after its file. The file
    is UTF-8 or UTF-16, with or without a byte-order mark, and at most 6 MB.
    """
    path = Path(word)
    if path.suffix.lower() != ".json":
        return word
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    try:
        given = _arguments(_parse(content))
        return mol_rk.Tableau(**given | {"name": (given.get("name") or "").strip() or path.stem})
    except RecursionError:
        raise ValueError(
            f"{word} is not a tableau: it is nested too deep; A is a list of rows."
        ) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{word} is not a tableau: {error}") from None


def _parse(content: bytes) -> Any:
    """Read the JSON. Numbers stay text, so that one parser checks them all."""
    if len(content) > _MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MAX_BYTES:,} bytes.")
    if not content.strip():
        raise ValueError(f"it is empty; {_KEY_HELP}.")
    try:
        return json.loads(
            content, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_by_key
        )
    except UnicodeDecodeError as error:
        raise ValueError(
            f"it is not UTF-8 or UTF-16 text, at byte {error.start}. Save it as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        found = ascii(error.doc[error.pos : error.pos + 20].partition("\n")[0])
        raise ValueError(
            f"it is not JSON at line {error.lineno}, column {error.colno}, where it has {found} "
            f'({error.msg}). Put keys and arithmetic in double quotes, as in {{"A": [["1/2"]], '
            '"b": [1]}, and leave out comments and trailing commas.'
        ) from None


def _by_key(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    given = {}
    for key, value in pairs:
        if (plain := key.strip().lower()) in given:
            raise ValueError(f"it has the key {plain[:20]!a} twice, and case is ignored; keep one.")
        given[plain] = value
    return given


def _arguments(given: Any) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError(f"it must hold one JSON object, in braces; {_KEY_HELP}.")
    for key in given.keys() - _KEYS.keys():
        close = get_close_matches(key[:20], _KEYS, n=1, cutoff=0.3)
        hint = f' Did you mean "{_KEYS[close[0]]}"?' if close else ""
        raise ValueError(f"it has the key {key[:20]!a}, but {_KEY_HELP}.{hint}")
    for key in "a", "b":
        if given.get(key) is None:
            raise ValueError(f'"{_KEYS[key]}" is missing; {_KEY_HELP}.')
    name = given.get("name")
    if name is not None and (not isinstance(name, str) or _UNPRINTABLE.search(name)):
        raise ValueError('"name" must be printable text.')
    return {_KEYS[key]: value for key, value in given.items()}

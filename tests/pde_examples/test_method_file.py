"""Tableau files as people and their editors write them."""

import json

import pytest

import mol_rk
from pde_examples.cli.method_file import read_method

TYPED = """{
  "Name": "Nørsett",
  "a": [["1 − sqrt(2) / 2"], ["sqrt(2)/2", "1 - 1/sqrt(2)"]],
  "B": ["2 ** -0.5", 0.29289321881345247559915563789515],
  "C": null
}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_typed_file_is_the_catalogue_s_method(encoding, tmp_path):
    (tmp_path / "mine.JSON").write_bytes(TYPED.replace("\n", "\r\n").encode(encoding))
    known = mol_rk.tableau("sdirk2")
    assert read_method(str(tmp_path / "mine.JSON")) == mol_rk.Tableau(
        known.A, known.b, name="Nørsett"
    )


def test_a_file_in_another_encoding_is_refused(tmp_path):
    (tmp_path / "mine.json").write_bytes(TYPED.replace("−", "-").encode("cp1252"))
    with pytest.raises(ValueError, match="at byte 14\\. Save it as UTF-8"):
        read_method(str(tmp_path / "mine.json"))


BAD = {
    "row 1, column 1 is '5/0': it divides by zero": '{"A": [["5/0"]], "b": [1]}',
    "`b` must be finite .* entry 1 is '1e200'": '{"A": [[1]], "b": [1e200]}',
    "entry 1 is 'NaN'": '{"A": [[1]], "b": [NaN]}',
    "entry 1 is .* 5000 characters": '{"A": [[1]], "b": [' + "1" * 5000 + "]}",
    "row 1, column 1 .* nested too deep": '{"A": [[[[1]]]], "b": [1]}',
    "it is nested too deep": '{"A": [[1]],\n"b": ' + "[" * 100_000,
    "at most 50 stages": json.dumps({"A": [[0] * 500] * 500, "b": [0] * 500}),
    "key 'b' twice": '{"A": [[1]], "b": [1], "B": [1]}',
    'Did you mean "b_embedded"': '{"A": [[1]], "b": [1], "embedded": [1]}',
    '"b" is missing': '{"A": [[1]]}',
    "line 1, column 10, .* double quotes": '{"A": [[1/2]], "b": [1]}',
    "not JSON at line 1, column 7": '{"A": "' + '\\"' * 50_000,
    '"name" must be printable': '{"A": [[1]], "b": [1], "name": "\\ud800"}',
    "larger than the limit": " " * 6_000_001,
}


@pytest.mark.parametrize("message", BAD)
def test_a_fault_names_the_file_and_the_entry(message, tmp_path):
    (tmp_path / "bad.json").write_text(BAD[message])
    with pytest.raises(ValueError, match=f"bad.json is not a tableau: .*{message}"):
        read_method(str(tmp_path / "bad.json"))

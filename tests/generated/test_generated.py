"""The first few dozen generated problems. CI runs 500, by ``python -m tests.generated``."""

import pytest

from tests.generated.judge import judge


@pytest.mark.parametrize("seed", range(36))
def test_a_generated_problem_is_solved_to_its_tolerance(seed):
    verdict = judge(seed)
    assert not verdict.offends, str(verdict)

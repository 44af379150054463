import pytest
from cases import CASES, error

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    assert error(CASES[name]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES)[::3])  # Each compiles the scan anew.
def test_case_in_parallel(name):
    assert error(CASES[name], parallel=True) < 1e-8

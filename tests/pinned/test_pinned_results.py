"""The public interface returns the numbers that it did when they were stored."""

import json

import numpy as np
import pytest
from pinned.results import CASES, FILE, compute

# Of the largest number in a list. Optimizers, sketches and single precision amplify the rounding,
# which differs between machines.
TOLERANCE = 5e-3


@pytest.mark.parametrize("name", CASES)
def test_results_are_unchanged(name):
    stored, found = json.loads(FILE.read_text())[name], compute(name)
    assert found.keys() == stored.keys()
    for key, values in stored.items():
        tolerance = TOLERANCE * np.abs(values).max()
        np.testing.assert_allclose(found[key], values, rtol=0, atol=tolerance, err_msg=key)

import warnings

import numpy as np
import pytest

from planners import perturbation as pa


@pytest.fixture(autouse=True)
def _unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", pa.EstimateWarning)
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def agrees():
    """Assert that an estimate is within 4.5 standard errors of a target, and is that precise."""

    def check(estimate, target, stderr_below):
        assert np.shape(estimate.value) == np.shape(target)
        assert np.all(estimate.stderr < stderr_below), estimate
        assert np.all(np.abs(estimate.value - target) <= 4.5 * estimate.stderr + 1e-9), estimate

    return check

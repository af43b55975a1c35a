import logging

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
logging.getLogger("pandapower").setLevel(logging.ERROR)


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The suite runs one worker per core, so more threads would only fight each other."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that is to be limited)

    with threadpool_limits(1):
        yield

import gc
from contextlib import ExitStack, closing

import pytest

pytest.register_assert_rewrite("tests.lab.labs", "tests.lab.outside")

from tests.lab.labs import rehearsal, small_campaign  # noqa: E402
from tests.lab.outside.hurried import Hurried  # noqa: E402


@pytest.fixture(autouse=True)
def short_collections():
    """A full collection of what earlier tests left can stall the bench for longer than the links wait."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def campaign(tmp_path_factory):
    return small_campaign(tmp_path_factory.mktemp("small"))


@pytest.fixture
def live(campaign, tmp_path):
    with rehearsal(campaign, tmp_path) as running:
        yield running


@pytest.fixture
def outside(tmp_path):
    """Sets up the bench that shares no code with the drivers."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            closing(Hurried(tmp_path, *arguments, **options))
        )

import gc

import pytest

import factored_gym as fg


def pytest_collection_finish():
    # The libraries hold millions of objects, which the collector would search again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def default_memory_limit():
    yield
    fg.set_memory_limit(None)

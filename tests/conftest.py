import pytest

import factored_gym as fg


@pytest.fixture(autouse=True)
def default_memory_limit():
    yield
    fg.set_memory_limit(None)

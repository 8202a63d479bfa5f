import pytest

from tests.stores.server import Store


@pytest.fixture(scope="session")
def server():
    """Every client is pinned to it before its first use."""
    store = Store()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in store.environment.items():
            patch.setenv(name, value)
        yield store
    store.close()


@pytest.fixture
def store(server):
    server.new_bucket()
    return server

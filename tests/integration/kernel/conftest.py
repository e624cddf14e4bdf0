import pytest
from support.kernel_oracle import gf8, products, times

__all__ = ["gf8", "products", "times"]


@pytest.fixture(scope="session", autouse=True)
def _zygote():
    """Overrides the fixture in tests/conftest.py. No test here starts a command, and under ASan a zygote is slow."""

"""Keeps the user's own settings out of every test, starts the zygote, and orders the test files."""

import gc
import os
import signal
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support.harness", "support.stripe")

# pytest-xdist hands out files in order. With the longest first and the quickest last, the workers finish together.
_LONGEST_FILES = (
    "model/test_model.py",
    "integration/deployment/test_sites.py",
    "faults/test_job_outages.py",
    "faults/test_interrupted_puts.py",
    "faults/test_site_rounds.py",
    "faults/test_rounds.py",
    "integration/test_manual.py",
    "faults/test_absences.py",
    "integration/gateway/test_tools.py",
    "integration/dashboard/test_page.py",
    "integration/recovery/test_rebuild.py",
    "integration/cluster/test_moves.py",
    "integration/cluster/test_objects.py",
    "integration/deployment/test_joining.py",
    "integration/kernel/test_builds.py",
    "integration/test_packaging.py",
    "unit/codec/test_theory.py",
)
_QUICK_FOLDERS = ("unit/", "integration/catalog/", "integration/commands/")

for _name in list(os.environ):
    if _name.startswith("PLANARIA_") and _name != "PLANARIA_KERNEL":
        del os.environ[_name]
os.environ["PLANARIA_RETRY_SECONDS"] = "1"  # a test of outages says for how long its own transfers wait
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of processes would each compile the source again

# A script's background job ignores SIGINT. The commands that the tests interrupt must not inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _no_real_home(tmp_path_factory):
    os.environ["PLANARIA_HOME"] = str(tmp_path_factory.mktemp("no-home"))


@pytest.fixture(scope="session", autouse=True)
def _zygote(_no_real_home):
    from support.harness import quick_starts

    with quick_starts():
        yield


@pytest.fixture(scope="session")
def _fault_zygote():
    from faults.launcher import open_fault_zygote

    with open_fault_zygote() as zygote:
        yield zygote


@pytest.fixture(scope="module")
def launcher(_fault_zygote):
    """For the clusters of tests/faults and tests/model."""
    from faults.launcher import open_fault_launcher

    with open_fault_launcher(_fault_zygote) as launcher:
        yield launcher


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Each worker imports every test's libraries. The garbage collector would go through them again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def _position(item):
    name = Path(os.path.relpath(item.path, Path(__file__).parent)).as_posix()
    if name in _LONGEST_FILES:
        return _LONGEST_FILES.index(name)
    if name.startswith(_QUICK_FOLDERS):
        return len(_LONGEST_FILES) + 1
    return len(_LONGEST_FILES)


def pytest_collection_modifyitems(items):
    items.sort(key=_position)

"""Release 0.1.0, installed from this repository's history."""

import io
import os
import shutil
import subprocess
import sys
import tarfile

import pytest
from support.harness import ROOT

COMMIT = "a05264e"


def install(directory, *, required=False):
    """Returns a directory for PYTHONPATH. The release then runs on this environment's interpreter and libraries.

    A source distribution or a shallow clone lacks the commit, and no package can supply it. So this skips, in CI too,
    unless the test is `required`, as those that a release must pass are.
    """
    command = ["git", "-C", ROOT, "archive", COMMIT]
    archive = subprocess.run(command, capture_output=True) if shutil.which("git") else None
    if not archive or archive.returncode:
        give_up = pytest.fail if required and os.environ.get("CI") else pytest.skip
        give_up(f"needs git and the commit {COMMIT}: in a shallow clone, run `git fetch --unshallow`")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(directory / "source")
    target = directory / "installed"
    options = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, directory / "source"], check=True)
    shown = subprocess.check_output(
        [sys.executable, "-P", "-c", "import planaria.protocol as package; print(package.__file__)"],
        env={**os.environ, "PYTHONPATH": str(target)},
        text=True,
    )
    assert shown.startswith(str(target)), f"this checkout hides the release: {shown}"
    return target

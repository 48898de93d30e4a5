"""The releases, taken from git history."""

import functools
import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

# A release's `tests` package is left out, since it would hide this one.
CONTENTS = ("pyomo_adc", "examples", "docs", "README.md")


@pytest.fixture(scope="session")
def checkout():
    """The root of today's project."""
    return Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def unpacked(checkout, tmp_path_factory):
    """A function from a commit to a folder with its package, examples and manual."""
    if not shutil.which("git"):
        pytest.skip("the releases come from git history, and git is not installed")
    git = ["git", "-C", str(checkout)]

    @functools.cache
    def unpack(commit):
        if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
            pytest.skip(f"the git history here lacks the release {commit[:7]}: use a full clone")
        command = [*git, "archive", "--format=zip", commit, *CONTENTS]
        archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        folder = tmp_path_factory.mktemp("release")
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        return folder

    return unpack


def pytest_make_parametrize_id(val):
    """Name a release in a test's id by its commit."""
    return val.name if hasattr(val, "commit") else None

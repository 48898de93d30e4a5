"""The release, taken from git history."""

import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

RELEASE = "f6adb645cbc300068d60dff47bf4f05b6958adf9"  # version 0.1.0
# Its `tests` package is left out, since it would hide this one.
CONTENTS = ("pyomo_adc", "examples", "docs", "README.md")


@pytest.fixture(scope="session")
def checkout():
    """The root of today's project."""
    return Path(__file__).resolve().parents[2]


@pytest.fixture(scope="session")
def release(checkout, tmp_path_factory):
    """A folder that holds the release's package, examples and manual."""
    if not shutil.which("git"):
        pytest.skip("the release comes from git history, and git is not installed")
    git = ["git", "-C", str(checkout)]
    if subprocess.run([*git, "cat-file", "-e", RELEASE], capture_output=True).returncode:
        pytest.skip(f"the git history here lacks the release, {RELEASE[:7]}: use a full clone")
    command = [*git, "archive", "--format=zip", RELEASE, *CONTENTS]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    return folder

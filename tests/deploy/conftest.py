import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.deploy.processes import ENVIRONMENT

_ABSENT = ("jlspark", "numba", "llvmlite", "click", "rich")


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """A Python with the base packages, but no jlspark, no numba and no command-line libraries."""
    home = tmp_path_factory.mktemp("bare")
    venv.create(home, symlinks=True)
    (packages,) = home.glob("lib/*/site-packages")
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not (entry.name.startswith(_ABSENT) or "jlspark" in entry.name):
            (packages / entry.name).symlink_to(entry)
    python = str(home / "bin/python")
    check = f"from importlib.util import find_spec; assert not any(map(find_spec, {_ABSENT}))"
    subprocess.run([python, "-c", check], cwd=home, env=ENVIRONMENT, check=True)
    return python

"""New virtual environments, used as cron would: nothing activated."""

import os
import shutil
import sys

import pytest

from tests.support import run_process


def succeed(*words, **options):
    result = run_process(*words, timeout=1200, **options)
    assert result.status == 0, result.out + result.err
    return result


def python_of(version, folder):
    """A Python such as "3.12": this one, one on PATH, or conda-forge's, installed in `folder`."""
    if version == "{}.{}".format(*sys.version_info):
        return sys.executable
    found = shutil.which(f"python{version}")
    if found and run_process(found, "-c", "import ensurepip").status == 0:
        return found
    return from_conda_forge(f"python={version}", folder) / "python"


def from_conda_forge(package, folder):
    """The folder of programs after installing it in `folder`."""
    if not shutil.which("micromamba"):
        pytest.skip(f"needs micromamba, to install {package}")
    words = "create", "--yes", "--prefix", folder, "--channel", "conda-forge", package
    succeed("micromamba", *words, env=os.environ)
    return folder / "bin"


def new_environment(folder, *rounds, python=sys.executable):
    """Its folder of scripts after these `pip install`s, and the variables to run them with."""
    succeed(python, "-m", "venv", folder, env=os.environ)
    for words in rounds:
        succeed(
            folder / "bin" / "pip", "install", "--no-compile", *words, env=os.environ, cwd=folder
        )
    path = os.pathsep.join([os.path.dirname(shutil.which("java")), os.defpath])
    return folder / "bin", {"PATH": path, "HOME": str(folder)}

"""Find numba and matplotlib a folder for their caches, where their usual ones take no files.

That is so for a read-only installation with no writable home, as in a container or on a compute
node, and on a disk that is full.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def place_numba() -> None:
    """Unlike matplotlib, numba raises an error if it has nowhere to write."""
    user = "~/Library/Caches" if sys.platform == "darwin" else _xdg_cache()
    beside = Path(__file__).with_name("__pycache__")
    for folder in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), beside, f"{user}/numba"]):
        if _takes(folder, b""):  # numba chooses the first of these that takes an empty file
            if _takes(folder, b"probe"):
                return
            break
    with suppress(OSError):
        os.environ["NUMBA_CACHE_DIR"] = str(_private_folder() / "numba")
        if numba := sys.modules.get("numba"):
            numba.config.reload_config()


def place_matplotlib() -> None:
    """Left to itself it would warn, and list the machine's fonts again, in every process."""
    usual = "~/.matplotlib" if sys.platform == "darwin" else f"{_xdg_cache()}/matplotlib"
    if not os.environ.get("MPLCONFIGDIR") and not _takes(usual, b"probe"):
        with suppress(OSError):
            os.environ["MPLCONFIGDIR"] = str(_private_folder() / "matplotlib")


def _xdg_cache() -> str:
    return os.environ.get("XDG_CACHE_HOME") or "~/.cache"


def _takes(folder: Path | str, content: bytes) -> bool:
    if (folder := os.path.expanduser(folder)).startswith("~"):  # this user has no home
        return False
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(content)
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """A temporary folder that lasts between commands. The cache is code, so it must be ours."""
    folder = Path(tempfile.gettempdir()) / f"verykool-{os.getuid()}"
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
        return folder
    folder = Path(tempfile.mkdtemp(prefix="verykool-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder

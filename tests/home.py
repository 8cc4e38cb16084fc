"""An empty home folder for each process that runs tests.

Libraries write there when they are first imported: ArviZ a stamp of the day, Matplotlib its list
of fonts, MNE and IPython their settings. Two workers that did so at once would collide.
"""

import atexit
import os
import shutil
import site
import tempfile
from pathlib import Path

#: The variables that name the home folder, or lead a library to a folder that would be shared.
VARIABLES = [
    *("HOME", "USERPROFILE", "APPDATA", "LOCALAPPDATA"),
    *(f"XDG_{kind}_HOME" for kind in ("CACHE", "CONFIG", "DATA", "STATE")),
    *("MPLCONFIGDIR", "IPYTHONDIR", "NUMBA_CACHE_DIR", "HYPOTHESIS_STORAGE_DIRECTORY"),
]
_USERS = {name: os.environ[name] for name in VARIABLES if name in os.environ}


def move_in():
    """Give this process and its children a new home, which is deleted at the end."""
    folder = Path(tempfile.mkdtemp(prefix="jaxjd-home-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Child processes must still find the packages that were installed with `pip --user`.
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
    for name in VARIABLES:
        (folder / name).mkdir()
        os.environ[name] = str(folder / name)


def users_environment():
    """Return the environment with the user's own folders, which hold the settings of pip."""
    return {name: value for name, value in os.environ.items() if name not in VARIABLES} | _USERS

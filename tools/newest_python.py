"""Print the path of the newest Python on the PATH or among pyenv's, for `make test-newest`."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version_of(python: Path) -> tuple[int, ...]:
    """Ask a Python for its version. One that cannot start, such as an inactive pyenv shim, has none."""
    ran = subprocess.run([python, "-c", "import sys; print(*sys.version_info[:3])"], capture_output=True, text=True)
    return () if ran.returncode else tuple(map(int, ran.stdout.split()))


folders = [
    *map(Path, os.get_exec_path()),
    *Path(os.getenv("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/*/bin"),
]
pythons = [path for folder in folders for path in folder.glob("python3.*") if re.fullmatch(r"python3\.\d\d", path.name)]
print(max([Path(sys.executable), *pythons], key=version_of))

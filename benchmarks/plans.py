"""Each example plan as a whole process, beside release 0.2.0: python -m benchmarks.plans [plan ...]

Both versions run that release's plans, once with an empty cache and once with the cache that this filled.
"""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import jaxpmm
from jaxpmm import kernels

from .timing import Row, python, timed

RELEASE = "5a1f22d"  # 0.2.0
PLANS = ("plan", "diabetes", "responders", "exacerbations", "progression")
TARGETS = {"an empty cache": 0.5, "a full cache": 0.6}  # in the order of the runs


def unpack_release(tree: Path) -> None:
    """Put the release in a folder, such that a process started there imports it."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "jaxpmm", "kernels", "examples"],
        cwd=Path(__file__).parents[1],
        check=True,
        capture_output=True,
    )
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
    (tree / "kernels").rename(tree / "jaxpmm" / "kernels")  # where it is installed
    imported = python("-c", "import jaxpmm.kernels as package; print(package.__file__)", folder=tree)
    if not Path(imported.strip()).resolve().is_relative_to(tree.resolve()):
        raise RuntimeError(f"The release in {tree} is hidden by {imported}")


def seconds_of(plan: Path, folder: Path | None) -> list[float]:
    """Time a plan with an empty cache and then a full one, in processes that start in `folder` or an empty one."""
    with tempfile.TemporaryDirectory() as scratch:
        command = ("-m", "jaxpmm", "run", str(plan), "--output", f"{scratch}/results", "--overwrite")
        cache = f"{scratch}/cache"
        return [timed(lambda: python(*command, cache=cache, folder=folder or Path(scratch))) for _ in TARGETS]


def rows(plans: Sequence[str] = PLANS) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        tree = Path(name)
        unpack_release(tree)
        for package in (tree / "jaxpmm", *jaxpmm.__path__, *kernels.__path__):
            compileall.compile_dir(package, quiet=1)  # without .pyc files, imports take twice as long
        for plan in plans:
            path = tree / "examples" / f"{Path(plan).stem}.toml"
            released = seconds_of(path, tree)
            for (cache, most), before, now in zip(TARGETS.items(), released, seconds_of(path, None)):
                yield Row(f"`{path.name}`, a new process with {cache}", now, now / before, "times 0.2.0", at_most=most)


if __name__ == "__main__":
    for row in rows(sys.argv[1:] or PLANS):
        print(row, flush=True)

"""Opening what was saved."""

from pathlib import Path

from ..core.aliases import FilePath
from ..core.keywords import guarded
from ..errors import DataError, PmmError, show
from ..files.atomic import as_path
from ..imputation.draws import Draws, read_draws
from ..results.result import Result, read_results

ZIP_SIGNATURE = b"PK"  # how an .npz file starts
TABLE_SUFFIXES = (".csv", ".parquet", ".xpt")


@guarded
def load(path: FilePath) -> Draws | Result | dict[str, Result]:
    """Open saved draws or results. A file holds data, and opening it runs no code.

    Args:
        path: A file that `Draws.save` wrote, or the JSON file of a result or of a plan's results.

    Returns:
        The draws, the result, or a plan's results as a dict by name.

    Example:
        >>> pmm.fit(pmm.example_trial(), seed=7).save("draws.npz", overwrite=True)
        >>> draws = pmm.load("draws.npz")
        >>> draws.seed, draws.size
        (7, 1000)
    """
    try:
        return _read(as_path(path))
    except OSError as error:
        problem = f"{error.strerror or error}."
    except PmmError as error:
        problem = str(error)
    except Exception as error:  # zipfile, NumPy and pandas raise errors of any kind on damaged bytes
        problem = f"it is damaged, or was not written by jaxpmm ({type(error).__name__}: {error})."
    raise DataError(f"Cannot load {show(str(path))}: {problem}")


def _read(path: Path) -> Draws | Result | dict[str, Result]:
    if path.suffix.lower() in TABLE_SUFFIXES:
        raise DataError("load() opens .json results and saved draws. Open a table with read_table().")
    with path.open("rb") as file:
        is_archive = file.read(len(ZIP_SIGNATURE)) == ZIP_SIGNATURE
    return read_draws(path) if is_archive else read_results(path)

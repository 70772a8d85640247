"""Limits on size. They are far above real use, and catch a mistake before it fills the memory."""

from ..errors import SpecificationError

GB = 2**30

FILE_GB = 2
FILE_BYTES = FILE_GB * GB
PLAN_BYTES = 2**20
SUBJECTS = 1_000_000
VISITS = 100
ARMS = 50
CELLS = 20_000_000  # subjects times visits
CATEGORIES = 30  # of an outcome
FORMULA_LENGTH = 5_000
MODEL_COLUMNS = 2_000
IMPUTATIONS = 10_000_000
TRIALS = 1_000_000  # simulated in one call
HELD_BYTES = 4 * GB  # of the draws, or of one table in memory


def check_held(size: float, what: str, fix: str) -> None:
    """Refuse to hold `size` bytes of `what`, if that is above HELD_BYTES."""
    if size > HELD_BYTES:
        raise SpecificationError(
            f"{what} would take {size / GB:,.1f} GB of memory, and the limit is {HELD_BYTES / GB:g} GB. {fix}"
        )

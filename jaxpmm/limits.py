"""Limits on size. They are far above real use, and catch a mistake before it fills the memory."""

from .errors import SpecificationError

FILE_BYTES = 2 * 2**30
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
HELD_BYTES = 4 * 2**30  # of the draws, or of one table in memory


def check_held(size: float, what: str, fix: str) -> None:
    if size > HELD_BYTES:
        raise SpecificationError(
            f"{what} would take {size / 2**30:,.1f} GB of memory, and the limit is {HELD_BYTES / 2**30:g} GB. {fix}"
        )

"""The simulated trial that ships with the package."""

from pathlib import Path

from ..core.keywords import guarded
from .trial import Trial

PATH = Path(__file__).with_name("example.csv")


@guarded
def example_trial() -> Trial:
    """Return a simulated depression trial: 200 subjects on Placebo or Active, and the change in a score at weeks 2 to
    8.

    Returns:
        The trial. Its `table` has the columns subject, arm, sex, baseline, reason, week and change.

    Example:
        >>> trial = pmm.example_trial()
        >>> trial.arms, trial.visits
        (['Placebo', 'Active'], [2, 4, 6, 8])
    """
    return Trial.from_long(
        PATH,
        subject="subject",
        visit="week",
        arm="arm",
        outcome="change",
        reference="Placebo",
        baseline="baseline",
        reason="reason",
        outcome_is="change",
    )

"""The multivariate normal model, which both imputes and is the MMRM."""

from ...models.model import STRUCTURES, Model
from ...text.phrases import joined, remaining, series
from .ran import Ran

COVARIATES = "covariates: "  # how a note starts its list of them, which `Ran.terms` gives in its own way


def normal_model(ran: Ran, model: Model, note: str) -> str:
    """What follows "with". The `note` of its fit says which of the covariance structures was the one that fitted."""
    formula, _ = model.formula(ran.trial)
    structures = [STRUCTURES[code] for code in model.structures]
    used = next(name for name in structures if f"; {name} covariance, " in note)
    sharing = "separate for each arm" if model.by_arm else "common to all arms"
    position = structures.index(used)
    failed = structures[:position]
    return joined(
        f"terms for {ran.terms(formula)}.",
        f"The covariance ({used}) was {sharing}.",
        f"This structure was used because the fit failed with {series(failed)} covariance." if failed else "",
        "The baseline value was modelled as the first of the repeated measures." if model.joint_baseline else "",
    )


def model_remarks(note: str, *said: str) -> str:
    """Whatever else the note of a normal model says."""
    _, _, after_mean = note.partition("; ")
    after_mean = after_mean.replace("distances from the visits' times", "the times of the visits were taken as")
    return remaining(after_mean, " covariance, ", COVARIATES, "baseline modelled as a visit", *said)

"""The regressions in words, for a result's notes."""

from ..models.formula.terms import covariates
from ..text.notes import Note
from .design import SequentialDesign
from .family import Family
from .layout import Layout


def describe_model(family: Family, design: SequentialDesign) -> Note:
    layout = design.layout
    terms = layout.terms
    history = "all" if terms.history is None else f"the last {terms.history} of the"
    regression = Note(
        f"{family.regression} at each visit on {describe_covariates(layout)} and {history} earlier outcomes",
        f"Missing outcomes were imputed one visit at a time, by {family.regression} on {history} earlier outcomes and "
        f"on {covariate_words(layout)}.",
    )
    by_arm = Note("fitted in each arm", "The regressions were fitted in each arm.") if terms.by_arm else ""
    return layout.predictors.matrix.described(
        regression,
        *family.describe(),
        *family.describe_data(layout, design.tasks),
        by_arm,
        *family.support.of(layout.coding.log).describe(),
        *options_set_aside(family, layout),
    )


def covariate_words(layout: Layout, without_arm: bool = False) -> str:
    """List the covariates for prose.

    Each visit has its own regression, so a term crossed with the visit is that term.
    """
    words = layout.predictors.matrix.term_words(layout.trial, within_visit=True, without_arm=without_arm)
    has_baseline = layout.terms.predictors is None and layout.terms.model.joint_baseline
    return f"the baseline value and {words}" if has_baseline else words


def describe_covariates(layout: Layout) -> str:
    terms = layout.terms
    if terms.predictors is not None:
        return covariates(layout.trial, terms.predictors).words
    _, words = terms.model.formula(layout.trial)
    return f"{words} and the baseline" if terms.model.joint_baseline else words


def options_set_aside(family: Family, layout: Layout) -> list[str]:
    """Return the options of the model that the regressions do not follow."""
    terms = layout.terms
    model = terms.model
    has_joint_model = layout.gaps.any() and not family.categorical
    use = "serves only to fill the gaps" if has_joint_model else "is not used"
    clauses = []
    if model.structures != ["us"]:
        clauses.append(f"the model's covariance ({', '.join(model.structures)}) {use}")
    if terms.predictors is not None and model.mean is not None:
        clauses.append(f"the model's mean ({model.mean}) {use}")
    if terms.predictors is not None and model.joint_baseline:
        clauses.append("joint_baseline adds nothing to the predictors that were given")
    return clauses

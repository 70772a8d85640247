"""The regressions in words, for a result's notes."""

from ..models.formula.terms import covariates
from .design import SequentialDesign
from .family import Family
from .layout import Layout


def describe_model(family: Family, design: SequentialDesign) -> str:
    layout = design.layout
    terms = layout.terms
    history = "all" if terms.history is None else f"the last {terms.history} of the"
    clauses = [f"{family.regression} at each visit on {describe_covariates(layout)} and {history} earlier outcomes"]
    clauses += family.describe()
    clauses += family.describe_data(layout, design.tasks)
    if terms.by_arm:
        clauses.append("fitted in each arm")
    clauses += family.support.describe()
    clauses += options_set_aside(family, layout)
    return "; ".join(clauses)


def describe_covariates(layout: Layout) -> str:
    terms = layout.terms
    if terms.predictors is not None:
        return covariates(layout.trial, terms.predictors).words
    _, words = terms.model.formula(layout.trial)
    return f"{words} and the baseline" if terms.model.joint_baseline else words


def options_set_aside(family: Family, layout: Layout) -> list[str]:
    """The options of the model that the regressions do not follow."""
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

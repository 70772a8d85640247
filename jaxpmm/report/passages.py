"""What is said of one analysis of a finished study, by topic.

Every sentence comes from the object that it describes.
"""

import dataclasses
from dataclasses import dataclass

from ..data.followup import FollowUp
from ..data.trial import Trial
from ..data.wording import population_note, preparation_note
from ..imputation.delta_notes import describe_axes
from ..imputation.imputations import Imputations
from ..inference.estimates import COMPLETED, OBSERVED
from ..models.visits import describe_timing
from ..plan.findings import Findings
from ..plan.step import Step, TippingStep
from ..text.notes import Note, combined, full_notes

# The topics, by the names that a sentence uses to say that two analyses share them.
ENDPOINT = "endpoint"
POPULATION = "population"
PREPARATION = "preparation of the data"
EVENTS = "handling of intercurrent events"
TIPPING = "tipping point search"
IMPUTATION_MODEL = "imputation model"
IMPUTATION_METHOD = "imputation method"
ASSUMPTION = "assumption about missing data"
DELTA = "delta adjustment"
FIT = "fit"
ANALYSIS = "analysis model"
TIMING = "timing"
POOLING = "pooling"
RATIOS = "back-transformation"
TEST = "testing"
MULTIPLICITY = "multiplicity adjustment"
REMARKS = "remarks"


# The topic of each heading of a result's notes. Any other heading is a remark.
TOPICS = {
    "Estimand": EVENTS,
    "Assumption": ASSUMPTION,
    "Model": IMPUTATION_MODEL,
    "Method": IMPUTATION_METHOD,
    "Delta": DELTA,
    "Analysis": ANALYSIS,
    "Variance": POOLING,
    "Ratios": RATIOS,
    "Multiplicity": MULTIPLICITY,
}
SAID_ELSEWHERE = ("Scale", "Outcomes", "Data", "Run", "Plan", "Axes", "Test")


@dataclass(frozen=True, eq=False, kw_only=True)
class CompletedStep:
    """A step as it ran. Its `trial` has the step's labels and, if it imputed, is the one that the estimand left."""

    step: Step
    trial: Trial
    imputed: Imputations | None

    @classmethod
    def of(cls, study: Findings, name: str) -> "CompletedStep":
        step = next(step for step in study.plan.steps if step.name == name)
        imputed = study.imputations.get(name)
        trial = study.plan.trials[name] if imputed is None else imputed.trial
        return cls(step=step, trial=dataclasses.replace(trial, labels=study.plan.labels_of(name)), imputed=imputed)


def passages_of(study: Findings, name: str) -> dict[str, Note]:
    """Gather the prose of one analysis by topic, without the topics on which it has nothing to say."""
    completed = CompletedStep.of(study, name)
    step, trial, imputed = completed.step, completed.trial, completed.imputed
    analysis = step.analysis
    notes = full_notes(study.tipping[name].surface.about if isinstance(step, TippingStep) else study.results[name])

    passages: dict[str, Note] = {}
    for heading, text in notes.items():
        if heading not in SAID_ELSEWHERE:
            topic, note = (
                (TOPICS.get(heading, REMARKS), text) if isinstance(text, Note) else _introduced(heading, text, imputed)
            )
            passages[topic] = combined(passages.get(topic, ""), note)
    passages[FIT] = Note(prose=" ".join(remark for note in passages.values() for remark in note.remarks))
    passages[ENDPOINT] = analysis.describe_endpoint(trial)
    passages[POPULATION] = population_note(trial)
    passages[PREPARATION] = preparation_note(trial)
    passages[TEST] = analysis.describe_test(trial)

    visits = analysis.visit
    if isinstance(step, TippingStep):
        assert imputed is not None
        passages[TIPPING] = describe_axes(trial, imputed.outcome, step.axes, study.tipping[name].ranges)
    else:
        if step.showing.procedure is not None:
            passages[MULTIPLICITY] = step.showing.describe(trial)
        if visits is None:  # the result shows those that the analysis chose
            visits = [
                visit for visit in dict.fromkeys(study.results[name].table.get("visit", [])) if visit in trial.visits
            ]
    if not isinstance(trial, FollowUp):
        passages[TIMING] = describe_timing(trial, visits)
    return {topic: note for topic, note in passages.items() if note.prose}


def _introduced(heading: str, text: str, imputed: Imputations | None) -> tuple[str, Note]:
    """Give a topic and a sentence to a note that is plain text, as a user's analysis or method may write."""
    if heading == "Analysis":
        data_were = OBSERVED if imputed is None else COMPLETED
        return ANALYSIS, Note(prose=f"{data_were} analysed by a user-defined method: {text}.")
    if imputed is not None and heading in TOPICS:
        return TOPICS[heading], Note(prose=f"The {TOPICS[heading]} was as follows: {text}.")
    return REMARKS, Note(prose=f"{heading}: {text}.")

"""The statistical methods of a study, as prose: the primary analysis in full, and then how each other one differs."""

import tomllib
from typing import NamedTuple

from ..plan.findings import Findings
from ..plan.step import DirectStep, TippingStep
from ..results.result import versions
from ..text.display import plain
from ..text.literature import Work, cited_in
from ..text.phrases import Passage, Passages, joined, quoted, remaining, series, without_subjects
from .prose import topics
from .prose.analyses import DESCRIPTIONS, analysis_words, unimputed_words
from .prose.assumptions import axes_passage, deltas_passage
from .prose.estimand import estimand_passages
from .prose.imputation import anchoring, imputation_passages, pooling_passage
from .prose.ran import Ran
from .prose.testing import adjustment_words, family_words, hypothesis_words, ratio_words, timing_words

# The headings of the notes that the prose says in its own way, or that the report's tables and record give.
ABOUT_THE_DATA = ("Estimand", "Scale", "Outcomes", "Data", "Run", "Plan", "Ratios", "Multiplicity", "Analysis", "Test")
ABOUT_THE_METHOD = ("Assumption", "Method", "Model", "Variance", "Delta", "Axes", "Proportions")
SHORT = 160  # characters, up to which a passage is repeated sooner than send the reader to a third analysis
ONE_PARAGRAPH = 900  # characters, up to which the differences of an analysis are not split


class Methods(NamedTuple):
    """`sections` holds a heading and its paragraphs for each analysis, in the order of the plan."""

    sections: list[tuple[str, list[str]]]
    references: list[str]


def methods(study: Findings) -> Methods:
    writer = Writer()
    sections = []
    for name, parent in _parents(study).items():
        sections.append((name, writer.section(name, passages_of(study, name), parent)))
    sections += [(family.name, [family_words(study, family)]) for family in study.plan.families]
    sections.append(("Software", [f"The analyses were run with {versions()}."]))
    sections = [(plain(heading), [plain(text) for text in paragraphs]) for heading, paragraphs in sections]
    return Methods(sections, cited_in(" ".join(text for _, paragraphs in sections for text in paragraphs)))


def _parents(study: Findings) -> dict[str, str | None]:
    """Each step's name, and that of the analysis which it follows. The steps are in the order of these sections."""
    content = tomllib.loads(study.plan.text)
    primary, *others = (step.name for step in study.plan.steps)
    sections = [section for kind in ("endpoint", "sensitivity", "tipping") for section in content.get(kind, [])]
    parents = {name: section.get("endpoint", primary) for name, section in zip(others, sections, strict=True)}
    return {primary: None, **parents}


def passages_of(study: Findings, name: str) -> Passages:
    ran = Ran.of(study, name)
    step = ran.step
    passages = estimand_passages(ran)
    said = [*ABOUT_THE_DATA, *ABOUT_THE_METHOD]
    if not isinstance(step, DirectStep):
        passages |= imputation_passages(ran, step.imputing)
        passages[topics.DELTA] = deltas_passage(ran, step.imputing.delta)
        passages[topics.POOLING] = pooling_passage(ran)
        if topics.ASSUMPTION in passages:
            assumed = passages[topics.ASSUMPTION]
            passages[topics.ASSUMPTION] = assumed._replace(once=(*assumed.once, *anchoring(ran)))
    elif type(ran.analysis) in DESCRIPTIONS:
        passages[topics.ASSUMPTION] = Passage(unimputed_words(ran))
    else:  # only its notes know what a user's analysis did with the events and the missing outcomes
        del passages[topics.EVENTS]
        said = [heading for heading in ABOUT_THE_DATA if heading != "Estimand"]

    texts = {topics.ANALYSIS: analysis_words(ran), topics.TEST: hypothesis_words(ran)}
    if isinstance(step, TippingStep):
        found = study.tipping[name]
        passages[topics.TIPPING] = axes_passage(ran, step.axes, found.ranges)
        texts[topics.TIMING] = timing_words(ran, None)
    else:
        texts[topics.TIMING] = timing_words(ran, study.results[name].table)
        texts[topics.RATIOS] = ratio_words(ran, step.showing)
        texts[topics.MULTIPLICITY] = adjustment_words(ran, step.showing)
    texts[topics.REMARKS] = joined(
        *(_remark(heading, text) for heading, text in ran.notes.items() if heading not in said)
    )
    passages |= {topic: Passage(text) for topic, text in texts.items()}
    return {topic: passage for topic, passage in passages.items() if passage.text}


def _remark(heading: str, note: str) -> str:
    """A note that no passage covers."""
    if note.startswith("interaction_p"):
        test = "a Wald test" if "Wald" in note else f"an F test pooled over the imputations ({Work.LI})"
        return joined(
            f"The interaction of treatment and subgroup was tested by {test}.", remaining(note, "interaction_p")
        )
    if heading == "Baseline":
        return f"The baseline value {without_subjects(note)}."
    if heading == "CMH test":
        return f"In the Cochran-Mantel-Haenszel test, {note}."
    return f"{heading}: {note}."


class Writer:
    """Remembers what has been said, so that nothing is said twice."""

    def __init__(self) -> None:
        self.written: dict[str, Passages] = {}
        self.explained: set[str] = set()

    def section(self, name: str, passages: Passages, parent: str | None) -> list[str]:
        inherited = {} if parent is None else self.written[parent]
        shared: dict[str, list[str]] = {}  # the topics, by the analysis that has said them
        sources = self._sources(passages, parent)
        paragraphs = []
        for group in topics.PARAGRAPHS:
            sentences = []
            for topic in group:
                if topic not in passages:
                    sentences.append(topics.LACKING.get(topic, "") if topic in inherited else "")
                    continue
                source = sources.get(topic)
                if source is None:
                    sentences.append(passages[topic].text)
                elif topic not in topics.UNNAMED:
                    shared.setdefault(source, []).append(topic)
                sentences += [text for text in passages[topic].once if text not in self.explained]
                self.explained.update(passages[topic].once)
            paragraphs.append(joined(*sentences))
        # "All else" would be untrue where the other analysis has a part that this one lacks.
        has_every_part = set(inherited) <= {*passages, *topics.LACKING, topics.FIT}
        from_parent = shared.pop(parent, []) if parent is not None else []
        closing = joined(*(self._as_in(source, names) for source, names in shared.items()))
        if parent is not None and from_parent:
            closing = joined(closing, self._as_in(parent, None if has_every_part else from_parent))
        self.written[name] = passages
        paragraphs = [text for text in paragraphs if text]
        if parent is None:
            return paragraphs
        if sum(map(len, paragraphs)) < ONE_PARAGRAPH:
            return [joined(*paragraphs, closing)]
        return [*paragraphs[:-1], joined(paragraphs[-1], closing)]

    def _sources(self, passages: Passages, parent: str | None) -> dict[str, str]:
        """For each topic that need not be repeated, the earlier analysis that says just the same."""
        same = {
            topic: [name for name, said in self.written.items() if topic in said and said[topic].text == passage.text]
            for topic, passage in passages.items()
        }
        named = [] if parent is None else [parent]
        for topic, names in same.items():
            is_long = len(passages[topic].text) > SHORT and topic not in topics.UNNAMED
            if names and is_long and set(names).isdisjoint(named):
                named.append(names[0])
        return {topic: name for topic, names in same.items() for name in reversed(named) if name in names}

    def _as_in(self, source: str, names: list[str] | None) -> str:
        where = "the primary analysis" if source == next(iter(self.written)) else f"the analysis {quoted(source)}"
        if names is None:
            return f"All else was as in {where}."
        return f"The {series(names)} {'was' if len(names) == 1 else 'were'} as in {where}."

"""The statistical methods of a study, as prose: the primary analysis in full, and then how each other one differs."""

from typing import NamedTuple

from ..plan.findings import Findings
from ..results.result import versions
from ..text.display import plain
from ..text.notes import Note
from ..text.phrases import joined, quoted, series
from . import passages as topics
from .passages import passages_of

Passages = dict[str, Note]

PARAGRAPHS = (
    (topics.ENDPOINT, topics.POPULATION, topics.PREPARATION, topics.EVENTS),
    (topics.TIPPING, topics.ASSUMPTION, topics.IMPUTATION_MODEL, topics.IMPUTATION_METHOD, topics.DELTA, topics.FIT),
    (topics.ANALYSIS, topics.TIMING, topics.POOLING, topics.RATIOS, topics.TEST, topics.MULTIPLICITY, topics.REMARKS),
)
UNNAMED = (topics.FIT, topics.REMARKS)  # which are passed over in silence where they are shared
# What is said where an analysis lacks something that the one it follows has.
LACKING = {
    topics.DELTA: "No delta adjustment was applied.",
    topics.MULTIPLICITY: "P-values were not adjusted for multiplicity.",
}
SHORT = 160  # characters, up to which a passage is repeated sooner than send the reader to a third analysis
ONE_PARAGRAPH = 900  # characters, up to which the differences of an analysis are not split


class Methods(NamedTuple):
    """`sections` holds a heading and its paragraphs for each analysis, in the order of the plan."""

    sections: list[tuple[str, list[str]]]
    references: list[str]


def methods(study: Findings) -> Methods:
    writer = Writer(study.plan.primary)
    sections = []
    notes: list[Note] = []
    for name, parent in study.plan.parents.items():
        passages = passages_of(study, name)
        sections.append((name, writer.section(name, passages, parent)))
        notes += passages.values()
    for family in study.plan.families:
        notes.append(family.describe(study.multiplicity[family.name], study.results, study.plan.trials))
        sections.append((family.name, [notes[-1].prose]))
    sections.append(("Software", [f"The analyses were run with {versions()}."]))
    sections = [(plain(heading), [plain(text) for text in paragraphs]) for heading, paragraphs in sections]
    return Methods(sections, sorted({work.reference for note in notes for work in note.cites}, key=str.casefold))


class Writer:
    """Remembers what has been said, so that nothing is said twice."""

    def __init__(self, primary: str | None = None) -> None:
        self.primary = primary
        self.written: dict[str, Passages] = {}
        self.explained: set[str] = set()

    def section(self, name: str, passages: Passages, parent: str | None) -> list[str]:
        inherited = {} if parent is None else self.written[parent]
        shared: dict[str, list[str]] = {}  # the topics, by the analysis that has said them
        sources = self._sources(passages, parent)
        paragraphs = []
        for group in PARAGRAPHS:
            sentences = []
            for topic in group:
                if topic not in passages:
                    sentences.append(LACKING.get(topic, "") if topic in inherited else "")
                    continue
                source = sources.get(topic)
                if source is None:
                    sentences.append(passages[topic].prose)
                elif topic not in UNNAMED:
                    shared.setdefault(source, []).append(topic)
                sentences += [text for text in passages[topic].definitions if text not in self.explained]
                self.explained.update(passages[topic].definitions)
            paragraphs.append(joined(*sentences))
        # "All else" would be untrue where the other analysis has a part that this one lacks.
        has_every_part = set(inherited) <= {*passages, *LACKING, topics.FIT}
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
        """Find the earlier analysis that says just the same, for each topic that need not be repeated."""
        same = {
            topic: [name for name, said in self.written.items() if topic in said and said[topic].prose == passage.prose]
            for topic, passage in passages.items()
        }
        named = [] if parent is None else [parent]
        for topic, names in same.items():
            is_long = len(passages[topic].prose) > SHORT and topic not in UNNAMED
            if names and is_long and set(names).isdisjoint(named):
                named.append(names[0])
        return {topic: name for topic, names in same.items() for name in reversed(named) if name in names}

    def _as_in(self, source: str, names: list[str] | None) -> str:
        where = "the primary analysis" if source == self.primary else f"the analysis {quoted(source)}"
        if names is None:
            return f"All else was as in {where}."
        return f"The {series(names)} {'was' if len(names) == 1 else 'were'} as in {where}."

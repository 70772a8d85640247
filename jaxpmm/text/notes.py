"""Notes: what an object says of itself, in short for a result and in full for a report."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol, Self

from ..core.aliases import Notes
from .phrases import joined, sentence


class Citation(NamedTuple):
    """A publication that a note cites. In an f-string it gives its short form.

    Attributes:
        short: How the prose cites it, such as "Rubin 1987".
        reference: Its entry in the list of references.
    """

    short: str
    reference: str

    def __str__(self) -> str:
        return self.short


class Note(str):
    """A note for a result, with its prose for the methods section of a report.

    A note is a string, which holds the short form, so it can stand wherever the text of a note is asked for. Any change
    to that text gives a plain string, and the report then prints the changed text in place of the prose.

    Args:
        short: The text in a result's `notes`. It starts in lower case and has no full stop.
        prose: Whole sentences in the past tense. The default is the short form as a sentence, and "" says nothing.
        remarks: Sentences on what happened in this run, such as a sampler's diagnostics.
        definitions: Sentences that explain a term of the prose. A report prints each of them once.
        cites: The publications that the prose and the definitions cite.

    Example:
        >>> note = pmm.Note("difference in medians", "The arms were compared by the difference in their medians.")
        >>> print(note)
        difference in medians
    """

    prose: str
    remarks: tuple[str, ...]
    definitions: tuple[str, ...]
    cites: tuple[Citation, ...]

    def __new__(
        cls,
        short: str = "",
        prose: str | None = None,
        *,
        remarks: Iterable[str] = (),
        definitions: Iterable[str] = (),
        cites: Iterable[Citation] = (),
    ) -> Self:
        note = super().__new__(cls, short)
        note.prose = sentence(short) if prose is None else prose
        note.remarks = _distinct(remarks)
        note.definitions = _distinct(definitions)
        note.cites = (cites,) if isinstance(cites, Citation) else tuple(dict.fromkeys(cites))
        return note


def _distinct(sentences: Iterable[str]) -> tuple[str, ...]:
    return (sentences,) if isinstance(sentences, str) else tuple(dict.fromkeys(filter(None, sentences)))


def as_note(text: str) -> Note:
    """Return a note as it is, and make one of plain text."""
    return text if isinstance(text, Note) else Note(text)


def short_only(text: str) -> Note:
    """Make a clause that the prose leaves out, because the report says it elsewhere."""
    return Note(text, prose="")


def prose_only(note: Note) -> Note:
    """Make a clause that the short form leaves out, because another note has it."""
    return combined(note, short="")


def phrase(*parts: str) -> Note:
    """Join the parts of a phrase, with nothing between them. A plain string appears in both forms as it is."""
    return Note("".join(parts), "".join(part.prose if isinstance(part, Note) else part for part in parts))


def combined(*clauses: str, short: str | None = None) -> Note:
    """Join clauses into one note: their short forms by semicolons, unless `short` is given, and their prose in turn.

    A plain string appears in both forms.
    """
    notes = [as_note(clause) for clause in clauses]
    return Note(
        "; ".join(filter(None, notes)) if short is None else short,
        joined(*(note.prose for note in notes)),
        remarks=[remark for note in notes for remark in note.remarks],
        definitions=[definition for note in notes for definition in note.definitions],
        cites=[work for note in notes for work in note.cites],
    )


class Described(Protocol):
    """An object with notes. `descriptions` has those of them that were given as a `Note`."""

    @property
    def notes(self) -> Notes: ...

    @property
    def descriptions(self) -> Mapping[str, Note]: ...


def separate(owner: Described) -> None:
    """Move the prose of a new, frozen object's notes to its descriptions, and leave their short forms.

    R cannot convert a subclass of `str`, so users get plain strings. A note with no short form is a description alone.
    """
    described = {heading: text for heading, text in owner.notes.items() if isinstance(text, Note)}
    object.__setattr__(owner, "descriptions", {**owner.descriptions, **described})
    object.__setattr__(owner, "notes", plain_notes(owner.notes))


def plain_notes(notes: Notes) -> Notes:
    """Return the short forms of some notes, as plain strings."""
    return {heading: str(text) for heading, text in notes.items() if text or not isinstance(text, Note)}


def full_notes(owner: Described) -> Notes:
    """Return an object's notes with their prose. One whose text has changed since it was given has none."""
    notes = owner.notes
    return {
        **notes,
        **{heading: note for heading, note in owner.descriptions.items() if note == notes.get(heading, "")},
    }

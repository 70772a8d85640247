"""Lists, counts and sentences."""

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

SUBJECTS_LISTED = re.compile(r"(subjects) \(['\d][^()]*\)")


class Passage(NamedTuple):
    """What is said of one topic. `once` explains its terms, and each is said only where it first applies."""

    text: str
    once: tuple[str, ...] = ()


# By topic. A later analysis names the topics that it shares with an earlier one, and does not repeat them.
Passages: TypeAlias = dict[str, Passage]


def series(items: Iterable[object], conjunction: str = "and") -> str:
    """As in "a, b and c"."""
    words = [str(item) for item in items]
    if len(words) < 2:
        return "".join(words)
    comma = "," if any(f" {conjunction} " in word for word in words) else ""
    return f"{', '.join(words[:-1])}{comma} {conjunction} {words[-1]}"


def counted(count: int, noun: str = "subject") -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def quoted(name: object) -> str:
    return f"\u201c{name}\u201d"


def sentence(text: str) -> str:
    return f"{sentence_case(text)}." if text else ""


def lowered(words: str) -> str:
    """A term's name within a sentence, unless it starts with a proper name or an abbreviation."""
    first = words.partition(" ")[0]
    return words[0].lower() + words[1:] if first.istitle() and first != "Hodges-Lehmann" else words


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def without_subjects(note: str) -> str:
    """A note without its lists of subjects, which belong in a listing."""
    return SUBJECTS_LISTED.sub(r"\1", note)


def remaining(note: str, *said: str) -> str:
    """As sentences, the clauses of a note that hold none of the phrases `said`, so that no remark is lost."""
    clauses = [clause for clause in note.split("; ") if not any(phrase in clause for phrase in said)]
    return joined(*map(sentence, clauses))


def sentence_case(text: str) -> str:
    """A capital first letter, unless the first word has capitals of its own, as in "eGFR"."""
    first_word = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first_word.islower() and text[:1].isascii() else text

"""Helpers that write lists, counts and sentences."""

from collections.abc import Iterable


def series(items: Iterable[object], conjunction: str = "and") -> str:
    """Join items as in "a, b and c"."""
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
    """Put a term's first letter in lower case, unless it starts with a proper name or an abbreviation."""
    first = words.partition(" ")[0]
    return words[0].lower() + words[1:] if first.istitle() and first != "Hodges-Lehmann" else words


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def sentence_case(text: str) -> str:
    """Capitalise the first letter, unless the first word has capitals of its own, as in "eGFR"."""
    first_word = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first_word.islower() and text[:1].isascii() else text

"""A methods paragraph, from the notes that the analysis itself made as it ran."""

SENTENCES = {
    "Method": "The method was {}.",
    "Model": "The model: {}.",
    "Assumption": "The assumption about missing outcomes was {}.",
    "Delta": "Imputed values were shifted by {}.",
    "Axes": "In the tipping analysis, {}.",
    "Analysis": "The analysis: {}.",
    "Variance": "The variance: {}.",
    "Test": "The test: {}.",
}


def paragraph(notes: dict[str, str]) -> str:
    others = [f"{heading}: {text}." for heading, text in notes.items() if heading not in (*SENTENCES, "Data", "Run")]
    return " ".join([sentence.format(notes[key]) for key, sentence in SENTENCES.items() if key in notes] + others)

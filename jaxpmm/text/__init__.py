"""Text for people: notes, methods prose, citations and printed tables."""

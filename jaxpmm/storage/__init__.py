"""Files that jaxpmm writes and reads back."""

"""One file a format. A released file never changes."""

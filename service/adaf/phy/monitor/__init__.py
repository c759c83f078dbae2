"""Reads results and changes none: how good they are, and the tested causes of a failure."""

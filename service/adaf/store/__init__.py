"""Cells at rest: the store, its archives, and their form on the wire."""

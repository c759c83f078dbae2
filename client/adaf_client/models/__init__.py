"""The documents that cross the wire."""

"""Separates the users in blocks of a known channel."""

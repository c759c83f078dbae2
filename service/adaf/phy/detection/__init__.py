"""Equalisers and phase tracking for the data blocks."""

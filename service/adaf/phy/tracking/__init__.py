"""Follows each user through the frame: its phase, timing and gain, its transmitter, and its channel."""

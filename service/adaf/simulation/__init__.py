"""Channels, impairments and the paper's scenarios."""

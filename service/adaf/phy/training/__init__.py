"""Learns the users' angles and covariances."""

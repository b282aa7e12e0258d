"""Runs an experiment and makes sense of it."""

"""Runs an experiment and makes sense of it. `testbed.api` has the functions to call."""

"""Stopping rules, one to a file."""

"""Worlds with known answers, and ways to run experiments in them."""

"""Guessing what the user has not declared. The result is an explicit experiment and policy."""

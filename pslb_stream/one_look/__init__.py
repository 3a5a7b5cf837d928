"""Judging a test at a fixed moment, as a conclusion does and each look of a plan.

It assumes that the coming days resemble those seen, and uses a normal approximation.
docs/guarantees.md has the method and its argument.
"""

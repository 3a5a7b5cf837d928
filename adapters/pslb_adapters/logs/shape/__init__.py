"""Checks that a log really has one row for each unit of one experiment, with its final outcome.

Each check looks at the columns that replay does not otherwise read, by name and by value.
"""

from .inspector import ShapeInspector

__all__ = ["ShapeInspector"]

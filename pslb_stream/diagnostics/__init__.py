"""Checks on the data and the declarations, each of which reports what it finds as a finding."""

"""Which table and which column is which, by names and by values.

`layout` asks for each role in turn. A role's own module weighs the columns, and `chooser` keeps
the record of what has been chosen and of what the user must still be asked.
"""

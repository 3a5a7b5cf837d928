"""From files and data frames to batches of rows, filtered and divided as asked.

`table` opens a source and picks the reader for its format, `rows` says what a reader gives, and
`scan` runs the parsing. The code of each format but CSV is imported only when it is met.
"""

"""These modules read tables as people really save them, for logs and for models.

table.py     defines the `Table` and its `Column`s, which every source becomes.
csv_file.py  reads a delimited text file, whatever its encoding, delimiter and preamble.
frames.py    reads Parquet files, data frames and mappings of columns.
cells/       parses a column as numbers, flags, ids or times.

An error's message here continues a sentence that the caller begins with the file's name, so it starts in lower case.
"""

"""These modules are the steps of `offline.reader.read_log`.

The first step reads the source into `rows.Rows`, with a row for each step, in any order:
    columns       Reads a table. It uses `roles` to find which column is which, and `times` for the rows' order.
    arrays        Reads a dictionary of arrays.
    minari_sets   Reads a Minari data set.

The later steps are the same for every source:
    episodes      Finds where episodes begin, if the source does not say.
    assembly      Sorts and checks the rows, and makes a `Log` of them.
    leaks         Looks for columns of the observation that give later rewards away.
"""

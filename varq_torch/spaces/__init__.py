"""This package translates between Gymnasium's spaces and the arrays that Q-functions read and write.

Start at `interface.Interface`, which packs observations (`observations`) and decodes actions (`actions`). A policy
that was trained on a log also reads raw rows of that log, through `rows`, `features` and `ids`.
"""

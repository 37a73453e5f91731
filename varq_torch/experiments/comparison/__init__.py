"""`varq compare` plays policies against each other in several scenarios, and writes a page for a committee.

`compare.py` has the steps in order. `candidates.py` reads the user's policies and scenarios, `playing.py` measures
each, and `rows.py` finds the gains. `report.py` builds the page from `findings.py`, `appendix.py` and `pictures.py`.
`probing.py` asks a policy what it would do, for the plots. `backtest.py` adds the sections of a history, and
`quantities.py` compares what an environment records of its own.
"""

"""Storage writes runs and checkpoints to a folder, and reads those of every format version.

folder.py      names the files of a run's folder, and reads and writes each kind of file.
problems.py    saves the problem that a run was trained on, and restores it.
runs.py        saves and restores the plan, the weights and the report.
checkpoint.py  keeps the state from which an unfinished run resumes.
upgrades.py    holds all that only runs of earlier format versions need.
"""

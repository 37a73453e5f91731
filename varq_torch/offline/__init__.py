"""This package turns a log of recorded episodes into a problem for offline RL.

A log passes through these modules in turn:
    reader        Reads a table, arrays or a Minari data set. The package `reading` has its steps.
    log           Defines the `Log`, which has one form whatever it was read from.
    endings       Tells real ends from time limits, and gives every step a next observation.
    splitting     Holds out the episodes that will judge the policy.
    empirical     Counts a tabular model, if the states are discrete.
    behaviour     Otherwise fits a classifier of the actions that the recorded policy plays.
    problem       Puts these together as a `LogProblem`. `facts` is what a saved run keeps of it.

These decide whether a confidence bound may rest on the log:
    no_bound      Lists every reason for which the bound is withheld.
    assumptions   Tests what the estimators assume, with the tools in `statistics`.
    overlap       Finds the episodes that earlier weights have learned from, by the hashes of `hashing`.

`alignment` restates a later log in the terms of an existing run. The estimators are in `evaluation.logs`.
"""

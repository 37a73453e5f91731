"""This module lists every reason for which a policy that was learned from a log gets no confidence bound.

A bound is given only if none of them holds. To see the exact condition of one, search for its name. The first three
groups are found while the log is read, and are collected as text in `LogSplit.doubts`, since a run saves some of them.
The rest are found while the policy is judged. `evaluation.logs.verdict.estimate_policy` puts all of them together.
"""

from enum import Enum

# The reader's warnings give the same advice.
EPISODE_ADVICE = 'If a column tells them apart, name it: --columns \'{"episode": "customer"}\'.'
OBSERVATION_ADVICE = (
    "If it is known before each action, name the observation's columns: --columns '{\"observation\": [...]}'."
)
_ORDER_ADVICE = 'Add a column step, or name one that puts the rows in order: --columns \'{"time": "day"}\'.'
_TERMINATED_ADVICE = (
    "Add a column terminated that is true where an episode has ended for good, and false where it was cut short; or "
    "name yours with --columns."
)


class NoBound(Enum):
    """Each member is a reason to give no bound. It holds the message's template, and may hold advice for the user."""

    # 1. Reading the log took a guess (`offline.reading`).

    # A column that the user did not name in the observation looks like a later reward, or is named like one.
    COLUMN_MAY_LEAK = "The column {column!r} {suspicion}.", OBSERVATION_ADVICE
    # No column and no next observation confirms the rows' order, and something speaks against it.
    ORDER_GUESSED = "The order of its steps is only guessed, since {cause}.", _ORDER_ADVICE
    # There is no episode column, and the rows can be split in more than one way.
    EPISODES_GUESSED = "Where its episodes begin is only guessed.", EPISODE_ADVICE
    # Single transitions have no flag for ends, and some rewards are negative, so worse than an end might follow.
    TERMINAL_STATES_GUESSED = (
        "States that are never acted in are taken for ends.",
        "If they are not, add a column terminated.",
    )

    # 2. It is unclear whether episodes that stop have ended (`offline.endings`).

    # There is no flag for ends, and some rewards are negative, so worse than an end might follow.
    ENDS_GUESSED = "Episodes that stop where none ever goes on are taken to have ended.", _TERMINATED_ADVICE
    # There is no flag for ends, and episodes seem to stop at random.
    TRUNCATIONS_GUESSED = (
        "Episodes stop at different lengths, and are taken as cut short, though they may have ended.",
        _TERMINATED_ADVICE,
    )
    # With the next three either reading could be badly wrong, so a new run refuses the log.
    STOPS_ARE_PREDICTABLE = (
        "Where its episodes stop depends on what happens in them, so they may have ended.",
        _TERMINATED_ADVICE,
    )
    ALL_STOP_BEFORE_HORIZON = (
        "All episodes stop after {length} steps, and nothing shows what follows.",
        _TERMINATED_ADVICE,
    )
    END_MAY_BE_TIME_LIMIT = (
        "Every episode that lasts {length} steps is marked as ended there, whatever its state, and the horizon is "
        "longer. If they do end there, give --horizon {length}.",
        "If that is a time limit, mark it as truncated.",
    )

    # 3. The weights may have learned from the episodes that would judge them (`offline.problem`).

    # More episodes of a later log were learned from than could match by coincidence.
    ROWS_LEARNED_FROM = (
        "Some of its rows were in the log that the run learned from, or a run before it.",
        "Leave those out.",
    )
    # More rows recur than coincidence explains, but their episodes cannot be picked out.
    ROWS_INDISTINGUISHABLE = (
        "It seems that rows were in the log that the run learned from, or a run before it, and they cannot be told "
        "from the new ones.",
        "Leave them out, or give each episode an id that it keeps in every log.",
    )
    # The next two concern runs that were saved in format 5 or before.
    ROWS_UNKNOWN = "The weights come from a run of an older format, which does not say what rows they learned from."
    READ_BY_OLD_RULES = "The run read this log as an older release did, which differs from today's reading."

    # 4. The log refutes what the estimator assumes (`offline.assumptions`).

    HIDDEN_STATE = (
        "The log contradicts its own model, which would not give back the recorded returns: {predictor} tells what a "
        "step brings, beyond its state and action.",
        "Put what is missing in the state.",
    )
    FALSE_PROBABILITIES = (
        "The recorded chances cannot be those of the actions taken: the weights of action {action} average "
        "{mean:.2f}, and true ones at most 1.",
        "Does the column hold the chance of one fixed action?",
    )

    # 5. No estimator can run, so there is no estimate either (`evaluation.logs.verdict`).

    LOG_NOT_PASSED = "For an estimate, pass the log again: --data, or data= in Python."
    NOTHING_HELD_OUT = "No episodes were held out."
    NO_ESTIMATOR = (
        "An estimate needs the column action_probability, or discrete states that fix which actions are valid."
    )

    # 6. The held-out episodes say too little about this policy (`evaluation.logs.off_policy`).

    # With the next five there is no estimate either.
    LOW_COVERAGE = (
        "The held-out episodes cover only {coverage:.0%} of the policy's: too little for a VaR at α = {alpha:g}."
    )
    WEIGHTS_TOO_LARGE = "The recorded chances cannot be true: the weights average {mean:.2f}, and not 1."
    WEIGHTS_TOO_SMALL = (
        "The weights average {mean:.2f}, and not 1: the policy plays actions that the recorded one never or hardly "
        "does, or the recorded chances are not those of the actions taken."
    )
    TOO_FEW_MATCHES = "The policy agrees with too few held-out episodes to their end: as good as {episodes:.0f}."
    EPISODES_TOO_SHORT = "The recorded episodes stop too long before the horizon."
    # With the last two there is an estimate.
    TOO_FEW_EPISODES = "The held-out episodes are too few for a bound."
    UNEVEN_WEIGHTS = (
        "The weights are too uneven for a bound, so take it as rough: they average {mean:.2f}, and what they lack of "
        "1 may be long or rare episodes that end badly."
    )

    def __init__(self, template: str, advice: str = "") -> None:
        self._template = template
        self._advice = advice

    def explain(self, **details: object) -> str:
        """Return the message for the user, with the `details` put into its template."""
        message = self._template.format(**details)
        return f"{message} {self._advice}" if self._advice else message

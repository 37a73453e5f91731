"""These aliases name the values whose type depends on the user's data or on their spaces."""

from typing import Any, TypeAlias

# Anything that JSON can hold.
Json: TypeAlias = Any

# A JSON object, such as a part of run.json or a row of a report.
JsonObject: TypeAlias = dict[str, Json]

# A member of an observation space, or a batch of them: a number, an array, a dict or a tuple.
Observation: TypeAlias = Any

# A member of an action space, or a batch of them.
Action: TypeAlias = Any

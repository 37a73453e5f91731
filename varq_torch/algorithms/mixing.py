"""This module puts a user's subclass of an algorithm on top of the built-in algorithm that a task needs.

A user writes one subclass of `VaRQ`, say, and it serves continuous actions (`ActorCritic`) and CVaR (`ShortfallQ`) too.
"""

from torch import nn

# Each pair is a family of algorithms, and the class that serves a member of it which is given a `ProposingQ`.
_actor_variants: list[tuple[type, type]] = []
_combined_classes: dict[tuple[type, type], type] = {}


def combine_classes(user_class: type, built_in: type) -> type:
    """Return a class that has the changes of `user_class` on top of `built_in`.

    If one of the two already derives from the other, it is the result. The same two always give the same class.
    """
    if issubclass(built_in, user_class):
        return built_in
    if issubclass(user_class, built_in):
        return user_class
    if (user_class, built_in) in _combined_classes:
        return _combined_classes[user_class, built_in]

    def reduce(algorithm: nn.Module, protocol: int) -> tuple[object, ...]:
        # Pickle would look the class up by its name, and find `user_class` there.
        return new_combined_instance, (user_class, built_in), algorithm.__getstate__()

    namespace = {"__module__": user_class.__module__, "__reduce_ex__": reduce}
    combined = type(user_class.__name__, (user_class, built_in), namespace)
    _combined_classes[user_class, built_in] = combined
    return combined


def new_combined_instance(user_class: type, built_in: type) -> nn.Module:
    """Return an empty instance of a combined class, for pickle to fill. Pickles name this function."""
    return object.__new__(combine_classes(user_class, built_in))


def register_actor_variant(family: type, variant: type) -> None:
    """Have `with_actor` put the subclasses of `family` on top of `variant`. The first family that fits wins."""
    _actor_variants.append((family, variant))


def with_actor(algorithm_class: type) -> type:
    """Return the variant of an algorithm that can train the actor of a `ProposingQ`. `actor_critic` registers them."""
    for family, variant in _actor_variants:
        if issubclass(algorithm_class, family):
            return combine_classes(algorithm_class, variant)
    return algorithm_class

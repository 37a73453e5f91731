"""These modules turn what the user passes into a factory, a horizon and, where there is one, a tabular model.

Start at `gym_problem`. It takes the factory from `sources`, the horizon from `horizon`, the discount from
`discounting`, and any model that the environment claims from `gym_model`.
"""

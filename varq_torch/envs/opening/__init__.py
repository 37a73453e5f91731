"""These modules turn what the user passes into a factory, a horizon and, where there is one, a tabular model."""

"""These modules turn a solver's result into a policy at any level."""

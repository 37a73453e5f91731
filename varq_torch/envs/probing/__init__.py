"""These modules play a few random episodes of an environment to fill in its `Profile`."""

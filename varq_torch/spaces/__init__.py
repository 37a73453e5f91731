"""How observations, actions and masks meet a Q-function."""

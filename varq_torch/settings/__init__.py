"""What a user can set. The settings are also the flags."""

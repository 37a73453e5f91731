"""What a user can set, and the recipe in which a run keeps every choice."""

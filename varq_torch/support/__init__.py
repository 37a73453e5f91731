"""These are the small helpers that every layer needs: errors, files, seeds, returns and the machine."""

"""`varq compare`: policies against each other, in several scenarios, with a page for a committee."""

"""Planning turns settings into a recipe, and checks it before any work starts."""

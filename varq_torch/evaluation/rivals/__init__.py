"""How each kind of policy that is not ours is called, so that it earns what it would in a plain loop."""

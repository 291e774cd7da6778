"""How near the default λ comes to the best one."""

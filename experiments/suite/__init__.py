"""How near `solve` comes to the best fixed γ, and how true its stopping rule is."""

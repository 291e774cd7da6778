"""The solver and what goes with it. Nothing here knows of MRI."""

"""Coil maps and the mixing of coils."""

"""What a scan tells of itself, in NumPy so that nothing is compiled. Each takes one image."""

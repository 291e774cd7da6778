"""A problem in parts, for several cores or devices: slabs of x, or shares of the blocks."""

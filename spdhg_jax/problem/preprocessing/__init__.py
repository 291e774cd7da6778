"""Changes of variables and of blocks that keep the minimiser, and let SPDHG take longer steps."""

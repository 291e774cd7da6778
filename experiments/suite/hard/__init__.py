"""Generated problems that are hard for a stopping rule, each with an independent minimiser."""

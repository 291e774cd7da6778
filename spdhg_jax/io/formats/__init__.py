"""One module a format. Each imports its library only when it is used, to keep start-up short."""

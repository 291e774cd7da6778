"""Formats of raw scanner data, which describe their own layout."""

"""Formats that hold the magnitude of an image, and are only written."""

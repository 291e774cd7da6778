"""`spdhg check`: whether the package is right on this device."""

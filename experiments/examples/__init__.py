"""The other problems that the paper names, one runnable file each."""

"""The Fourier transform off the grid."""

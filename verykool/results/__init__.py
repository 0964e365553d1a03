"""A finished fit, and its HDF5 format."""

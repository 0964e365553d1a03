"""The HDF5 result format and the exports."""

"""FITS files in, a checked observation out."""

"""An interferometer's visibilities: read in chunks, and reduced to an observation."""

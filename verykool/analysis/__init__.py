"""Numbers derived from images, fits and results."""

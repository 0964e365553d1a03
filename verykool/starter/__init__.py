"""Look at an image, and propose a spec for it."""

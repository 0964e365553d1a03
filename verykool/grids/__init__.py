"""Source meshes and the δψ grid: interpolation and derivative operators."""

"""What a sample of lenses says as a whole. docs/population.md gives the method."""

"""What a sample of lenses says as a whole. docs/how-to/population.md gives the method."""

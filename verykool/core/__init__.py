"""What every other part uses: diagnostics, limits, safe file writing and dense algebra."""

"""The normal equations, their solution and the evidence terms."""

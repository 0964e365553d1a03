"""Mass and light profiles: parameters and positions in, arrays out."""

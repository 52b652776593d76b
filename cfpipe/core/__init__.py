"""Array types, errors, random streams, the registry of blocks, and the vector type."""

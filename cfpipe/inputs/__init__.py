"""All that parses a file that users bring, and no physics."""

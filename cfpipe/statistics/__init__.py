"""Channel estimation and the moments of the combined channels."""

"""One network: geometry, propagation, pilots, association, and users' own files."""

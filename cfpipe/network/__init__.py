"""One network. Each kind of block has a file: layout, path loss, fading, pilots, association."""

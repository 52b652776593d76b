"""Measurements of speed, scaling and quality. See docs/performance.md."""

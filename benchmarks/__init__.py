"""Measurements of speed, scaling and quality. See docs/performance.md."""

import warnings

# A benchmark that names no preset means the paper's network.
warnings.filterwarnings("ignore", "preset: is not set")

"""SINR, spectral efficiency and power consumption."""

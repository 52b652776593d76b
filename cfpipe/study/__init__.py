"""A config with its points, files and blocks."""

from cfpipe.study.loading import Point, Study, load_study, schemes_of

__all__ = ["Point", "Study", "load_study", "schemes_of"]

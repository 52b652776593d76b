"""SE and the other measures of a result, and the models of power consumption."""

from cfpipe.metrics import measures, power_model  # noqa: F401  (they register their blocks)

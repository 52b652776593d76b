"""The schemes and the power rules. Importing this registers every built-in block."""

# The order is that of `cfpipe list`.
from cfpipe.network import drawing  # noqa: F401, I001
from cfpipe.schemes import power_control, paper, textbook, refined, deployed, per_link, planned  # noqa: F401

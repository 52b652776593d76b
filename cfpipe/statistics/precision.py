"""Where the kernels work in single precision, which is twice as fast."""

#: Without it, everything is in double precision.
SINGLE = True
#: The largest SNR at an AP for its local moments. A UE that it nulls leaves a small difference of
#: sums that are this large.
STRONGEST = 1e4

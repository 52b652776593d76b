# The default: a commented study to edit.
# Every key is optional, and a relative path is relative to this file.
# Check it with `cfpipe check config.yaml`, and run it with `cfpipe run config.yaml`.

name: study            # results go to results/study/
preset: authors        # the authors' code; `equations` follows the paper's formulas
seed: 0
setups: 20             # random networks; raising this later computes only the new ones
realizations: 1000     # channel draws per network

network:
  aps: 40
  antennas: 4
  ues: 20
  # side_m: 500
  # ap_positions: aps.csv    # your own site: a table with x and y in metres
  # file: networks.mat       # or your own networks: gainOverNoisedB, R or both

# `cfpipe list` prints the other blocks.
# propagation: {model: three-slope, fading: rician}
# access: {pilots: random, association: strongest}

# Converters, aging, phase errors and a limited fronthaul. Without these, the radio is ideal.
# radio: {adc_bits: 4, doppler: 0.001, phase_error_deg: 15, fronthaul_bits: 32}

frame: {coherence: 200, pilots: 10}
combiners: [L-MMSE, MR]

# By default, the paper's nine schemes and your own.
# schemes: [O-LSFD, P-LSFD, S-LSFD, R-LSFD, G-LSFD]
# scheme_files: [my_scheme.py]

sparsity:
  lam: [1e-4, 1e-3, 1e-2, 1e-1]    # the penalty on each link
  gamma: [0, 1e-2, 1]              # the penalty on each AP
  max_se_loss_percent: 1           # the summary picks the best EE within this loss

# scenarios:                       # named overrides of any key above
#   dense: {network: {aps: 160, antennas: 1}}
#   sparse: {}

# sweep:                           # a grid over any key, crossed with the scenarios
#   network.ues: [10, 20, 40]

# cluster: {kind: slurm, queue: normal, cores: 8, memory: 16GB, walltime: "01:00:00", jobs: 4}

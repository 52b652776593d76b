# Ngo et al. (2017): 100 single-antenna APs with MR and max-min power, on random or greedy pilots.
# Their figure is the distribution of the SE per UE, with a power for each downlink link.
# It departs from the paper in having fewer networks, no small cells, and the whole block for each link.
name: ngo
setups: 400
network: {aps: 100, antennas: 1, ues: 40, side_m: 1000}
frame: {coherence: 200, pilots: 20}
propagation: {model: three-slope, fading: uncorrelated, noise_figure_db: 9}
uplink: {theta: 0, power_control: max-min, refit: true}
downlink: {max_power_mw: 200}
access: {association: all}
combiners: [MR]
schemes: [MaxMin-DL, FPA, no-LSFD]
baseline: random pilots
scenarios:
  greedy pilots: {access: {pilots: greedy}}
  random pilots: {access: {pilots: independent}}

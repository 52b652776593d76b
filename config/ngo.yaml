# Ngo et al. (2017): 100 single-antenna APs with MR, max-min power, random or greedy pilots.
# Their figure is the distribution of the SE per UE: see figures/downlink_cdf and uplink_cdf.
# The max-min rule here sets a power for each UE, where their downlink sets one for each link.
name: ngo
setups: 50
network: {aps: 100, antennas: 1, ues: 40, side_m: 1000}
frame: {coherence: 200, pilots: 20}
propagation: {model: three-slope, fading: uncorrelated, noise_figure_db: 9}
uplink: {theta: 0, power_control: max-min}
downlink: {max_power_mw: 200, power_control: max-min}
access: {association: strongest}
parameters: {n: 100}              # every AP serves every UE
combiners: [MR]
schemes: [no-LSFD, FPA, V-LSFP]
scenarios:
  greedy pilots: {access: {pilots: greedy}}
  random pilots: {access: {pilots: random}}

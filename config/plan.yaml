# A plan: the awake APs, links and powers that give every UE its target with the least power.
# A UE that cannot reach the target gets 95% of its best SE. `cfpipe links results/plan` gives the plan.
name: plan
setups: 20
uplink: {theta: 0}
combiners: [L-MMSE+R]
schemes: [O-LSFD, T-LSFD, V-LSFP, T-LSFP]
power_model: {name: o-ran-8}
targets: {share: 0.95}
sweep:
  targets.se: [1, 2, 3, 4]

# What the paper's results section claims. `claims.py` tests each on a study's networks.
#
#   figure, claim  the paper's figure, and the quantity in words
#   paper          what the paper says. A gain that it prints counts as met from 90% of it.
#   above, below   the range in which the claim would be true
#   of             a `metric` of a `scheme`. By default `combiner` is L-MMSE, `aps` is 40, and
#                  `gamma` is 0. A `lam` or `gamma` may be the grid's `smallest` or `largest`, or
#                  the best of its `inner` values or of its `ends`.
#   over           divides by the same quantity with these changes
#   less           takes a difference for each change. [{aps: 160}, {scheme: FPA}] is the lead on
#                  FPA at 40 APs, less that lead at 160.
#   at_the_worst   takes the value along these axes that is least in the claim's favour

networks:
  - figure: 2
    claim: mean SE, S-LSFD at lam=0.1 and gamma=0 over O-LSFD
    paper: about 0.99
    above: 0.985
    of: {metric: se, scheme: S-LSFD, lam: 0.1}
    over: {scheme: O-LSFD}

  - figure: 2
    claim: EE, S-LSFD at lam=0.1 and gamma=0 over O-LSFD
    paper: "4"
    above: 3.6
    of: {metric: ee, scheme: S-LSFD, lam: 0.1}
    over: {scheme: O-LSFD}

  - figure: 2
    claim: EE, S-LSFD at lam=0.1 and gamma=0 over P-LSFD
    paper: "1.92"
    above: 1.728
    of: {metric: ee, scheme: S-LSFD, lam: 0.1}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: APs per UE, S-LSFD at lam=0.1 and gamma=0 over P-LSFD
    paper: "0.5"
    below: 0.55
    of: {metric: aps_per_ue, scheme: S-LSFD, lam: 0.1}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: mean SE, S-LSFD at lam=0.1 and gamma=0 over P-LSFD
    paper: about 1
    above: 0.95
    below: 1.05
    of: {metric: se, scheme: S-LSFD, lam: 0.1}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: APs per UE, S-LSFD at lam=0.0001 and gamma=0.01 over P-LSFD
    paper: about 1
    above: 0.8
    below: 1.2
    of: {metric: aps_per_ue, scheme: S-LSFD, lam: 0.0001, gamma: 0.01}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: EE, S-LSFD at lam=0.0001 and gamma=0.01 over P-LSFD
    paper: about 1
    above: 0.8
    below: 1.2
    of: {metric: ee, scheme: S-LSFD, lam: 0.0001, gamma: 0.01}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: mean SE, S-LSFD at lam=0.0001 and gamma=0.01 over P-LSFD
    paper: above 1
    above: 1
    of: {metric: se, scheme: S-LSFD, lam: 0.0001, gamma: 0.01}
    over: {scheme: P-LSFD}

  - figure: 2
    claim: mean SE of S-LSFD with L-MMSE, largest lam over smallest
    paper: below 1
    below: 1
    of: {metric: se, scheme: S-LSFD, lam: largest}
    over: {lam: smallest}

  - figure: 2
    claim: mean SE of S-LSFD with L-MMSE, largest gamma over 0, at the worst lam
    paper: below 1
    below: 1
    of: {metric: se, scheme: S-LSFD, gamma: largest}
    over: {gamma: 0}
    at_the_worst: [lam]

  - figure: 2
    claim: APs per UE of S-LSFD with L-MMSE, largest lam over smallest
    paper: below 1
    below: 1
    of: {metric: aps_per_ue, scheme: S-LSFD, lam: largest}
    over: {lam: smallest}

  - figure: 2
    claim: APs per UE of S-LSFD with L-MMSE, largest gamma over 0, at the worst lam
    paper: below 1
    below: 1
    of: {metric: aps_per_ue, scheme: S-LSFD, gamma: largest}
    over: {gamma: 0}
    at_the_worst: [lam]

  - figure: 3
    claim: mean SE of S-LSFD with MR, largest lam over smallest
    paper: below 1
    below: 1
    of: {metric: se, scheme: S-LSFD, combiner: MR, lam: largest}
    over: {lam: smallest}

  - figure: 3
    claim: mean SE of S-LSFD with MR, largest gamma over 0, at the worst lam
    paper: below 1
    below: 1
    of: {metric: se, scheme: S-LSFD, combiner: MR, gamma: largest}
    over: {gamma: 0}
    at_the_worst: [lam]

  - figure: 3
    claim: APs per UE of S-LSFD with MR, largest lam over smallest
    paper: below 1
    below: 1
    of: {metric: aps_per_ue, scheme: S-LSFD, combiner: MR, lam: largest}
    over: {lam: smallest}

  - figure: 3
    claim: APs per UE of S-LSFD with MR, largest gamma over 0, at the worst lam
    paper: below 1
    below: 1
    of: {metric: aps_per_ue, scheme: S-LSFD, combiner: MR, gamma: largest}
    over: {gamma: 0}
    at_the_worst: [lam]

  - figure: 3
    claim: mean SE of O-LSFD, L-MMSE over MR
    paper: above 1
    above: 1
    of: {metric: se, scheme: O-LSFD}
    over: {combiner: MR}

  - figure: 3
    claim: EE of O-LSFD, L-MMSE over MR
    paper: above 1
    above: 1
    of: {metric: ee, scheme: O-LSFD}
    over: {combiner: MR}

  - figure: 3
    claim: APs per UE of S-LSFD, MR over L-MMSE, at the worst lam and gamma
    paper: above 1
    above: 1
    of: {metric: aps_per_ue, scheme: S-LSFD, combiner: MR}
    over: {combiner: L-MMSE}
    at_the_worst: [lam, gamma]

  - figure: 4
    claim: mean SE of O-LSFD with L-MMSE, 40 x 4 over 160 x 1
    paper: above 1
    above: 1
    of: {metric: se, scheme: O-LSFD}
    over: {aps: 160}

  - figure: 4
    claim: mean SE of O-LSFD with MR, 40 x 4 over 160 x 1
    paper: below 1
    below: 1
    of: {metric: se, scheme: O-LSFD, combiner: MR}
    over: {aps: 160}

  - figure: 4
    claim: EE lead of L-MMSE on MR for S-LSFD at lam=0.1, 40 x 4 less 160 x 1 (Mbit/J)
    paper: above 0
    above: 0
    of: {metric: ee, scheme: S-LSFD, lam: 0.1}
    less: [{aps: 160}, {combiner: MR}]

  - figure: 5
    claim: mean SE of V-LSFP, L-MMSE over MR
    paper: above 1
    above: 1
    of: {metric: se, scheme: V-LSFP}
    over: {combiner: MR}

  - figure: 5
    claim: 95%-likely SE, H-FPA over FPA
    paper: "1.5"
    above: 1.35
    of: {metric: se_95_likely, scheme: H-FPA}
    over: {scheme: FPA}

  - figure: 5
    claim: 95%-likely SE, V-LSFP over FPA
    paper: "1.7"
    above: 1.53
    of: {metric: se_95_likely, scheme: V-LSFP}
    over: {scheme: FPA}

  - figure: 5
    claim: 95%-likely SE, P-LSFP over FPA
    paper: "1.7"
    above: 1.53
    of: {metric: se_95_likely, scheme: P-LSFP}
    over: {scheme: FPA}

  - figure: 5
    claim: 95%-likely SE, P-LSFP over V-LSFP
    paper: below 1
    below: 1
    of: {metric: se_95_likely, scheme: P-LSFP}
    over: {scheme: V-LSFP}

  - figure: 5
    claim: mean SE, V-LSFP over H-FPA
    paper: above 1
    above: 1
    of: {metric: se, scheme: V-LSFP}
    over: {scheme: H-FPA}

  - figure: 5
    claim: mean SE lead of P-LSFP on FPA with L-MMSE, 40 x 4 less 160 x 1 (bit/s/Hz)
    paper: above 0
    above: 0
    of: {metric: se, scheme: P-LSFP}
    less: [{aps: 160}, {scheme: FPA}]

  - figure: 5
    claim: mean SE lead of P-LSFP on FPA with MR, 40 x 4 less 160 x 1 (bit/s/Hz)
    paper: below 0
    below: 0
    of: {metric: se, scheme: P-LSFP, combiner: MR}
    less: [{aps: 160}, {scheme: FPA}]

  - figure: 6
    claim: EE, FPA over V-LSFP
    paper: above 1
    above: 1
    of: {metric: ee, scheme: FPA}
    over: {scheme: V-LSFP}

  - figure: 6
    claim: EE, H-FPA over FPA
    paper: above 1
    above: 1
    of: {metric: ee, scheme: H-FPA}
    over: {scheme: FPA}

  - figure: 6
    claim: EE, P-LSFP over H-FPA
    paper: above 1
    above: 1
    of: {metric: ee, scheme: P-LSFP}
    over: {scheme: H-FPA}

  - figure: 6
    claim: EE lead of P-LSFP on FPA with L-MMSE, 40 x 4 less 160 x 1 (Mbit/J)
    paper: above 0
    above: 0
    of: {metric: ee, scheme: P-LSFP}
    less: [{aps: 160}, {scheme: FPA}]

  - figure: 6
    claim: EE lead of P-LSFP on FPA with MR, 40 x 4 less 160 x 1 (Mbit/J)
    paper: below 0
    below: 0
    of: {metric: ee, scheme: P-LSFP, combiner: MR}
    less: [{aps: 160}, {scheme: FPA}]

  - figure: 7
    claim: mean SE, V-LSFP over P-LSFP
    paper: below 1
    below: 1
    of: {metric: se, scheme: V-LSFP}
    over: {scheme: P-LSFP}

  - figure: 7
    claim: mean SE, S-LSFP at lam=0.1 over P-LSFP
    paper: about 1
    above: 0.95
    below: 1.05
    of: {metric: se, scheme: S-LSFP, lam: 0.1}
    over: {scheme: P-LSFP}

  - figure: 7
    claim: EE, S-LSFP at lam=0.1 over V-LSFP
    paper: above 1
    above: 1
    of: {metric: ee, scheme: S-LSFP, lam: 0.1}
    over: {scheme: V-LSFP}

  - figure: 7
    claim: mean SE of S-LSFP, best inner lam over the better end of the grid
    paper: above 1
    above: 1
    of: {metric: se, scheme: S-LSFP, lam: inner}
    over: {lam: ends}

  - figure: 7
    claim: mean SE, SV-LSFP at lam=0.1 over P-LSFP
    paper: about 1
    above: 0.95
    below: 1.05
    of: {metric: se, scheme: SV-LSFP, lam: 0.1}
    over: {scheme: P-LSFP}

  - figure: 7
    claim: EE, SV-LSFP at lam=0.1 over V-LSFP
    paper: above 1
    above: 1
    of: {metric: ee, scheme: SV-LSFP, lam: 0.1}
    over: {scheme: V-LSFP}

  - figure: 7
    claim: mean SE of SV-LSFP, best inner lam over the better end of the grid
    paper: above 1
    above: 1
    of: {metric: se, scheme: SV-LSFP, lam: inner}
    over: {lam: ends}

  - figure: 7
    claim: mean SE at lam=0.1, S-LSFP over SV-LSFP
    paper: about 1
    above: 0.95
    below: 1.05
    of: {metric: se, scheme: S-LSFP, lam: 0.1}
    over: {scheme: SV-LSFP}

# Of the paper's algorithms on a random problem. `convergence.py` measures them, under these names.
solvers:
  error:
    figure: 8
    claim: the final relative error of the objective, at the worst setting
    paper: "1e-4"
    below: 0.0001

  iterations:
    figure: 8
    claim: iterations to 1e-4 at gamma=0, lam=0.1 over lam=0.0001
    paper: below 1
    below: 1

  lead:
    figure: 9
    claim: time to 1e-4, CVXPY over the algorithms, at the worst setting
    paper: well above 1
    above: 2

  change_of_lead:
    figure: 9
    claim: that ratio at the smallest lam and gamma, over it at the largest
    paper: above 1
    above: 1

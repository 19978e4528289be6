# A simulated oncology trial: progression-free survival in days, in ADTTE's layout. 87 of 400 subjects dropped out.
name: survival
data:
  path: data/events_tte.csv
  where: "PARAMCD == 'PFS'"
trial:
  subject: USUBJID
  arm: TRTP
  reference: Placebo
  time: AVAL
  time_unit: days
  censor: CNSR
  planned_end: MAXAVAL          # each subject's days from randomisation to the cut-off
  reason: EVNTDESC
  dropout: [Withdrew consent, Adverse event]
  covariates: [AGE, BURDEN]
  strata: [REGION]
imputation: {engine: cox, m: 100, seed: 1}
analyses:
  primary: {model: hazard_ratio}
  test: {model: log_rank}
  curves: {model: kaplan_meier, times: [365]}
  mean: {model: rmst, tau: 540}
sensitivity:
  assumptions: [jump_to_reference, worst_case]
  multipliers: {Drug: [1, 1.5, 2, 3, 4], Placebo: [0.5, 1]}
submission: {study: SIM02}

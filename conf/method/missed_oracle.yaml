_target_: simstudy.estimators.methods.OracleIdmIct
label: Missed oracle
sensitivity: 0.8  # the chance that a visit finds an illness, taken as known

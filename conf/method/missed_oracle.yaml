_target_: simstudy.methods.built_in.OracleIdmIct
label: Missed oracle
sensitivity: 0.8  # the chance that a visit finds an illness, taken as known

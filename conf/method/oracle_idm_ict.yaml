_target_: simstudy.estimators.methods.OracleIdmIct
label: Oracle IDM-ICT

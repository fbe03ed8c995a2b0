_target_: simstudy.estimators.methods.OracleIdmIct
label: Frailty oracle
frailty: true

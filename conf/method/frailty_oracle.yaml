_target_: simstudy.methods.built_in.OracleIdmIct
label: Frailty oracle
frailty: true

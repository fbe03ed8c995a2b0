_target_: simstudy.study.methods.OracleIdmIct
label: Oracle IDM-ICT

_target_: simstudy.methods.built_in.OracleIdmIct
label: Oracle IDM-ICT

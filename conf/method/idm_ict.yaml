_target_: simstudy.estimators.methods.RegIdmIct
label: IDM-ICT
penalty: none

_target_: simstudy.estimators.methods.RegIdmTt
label: IDM-TT
penalty: none

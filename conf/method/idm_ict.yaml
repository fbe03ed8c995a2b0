_target_: simstudy.methods.built_in.RegIdmIct
label: IDM-ICT
penalty: none

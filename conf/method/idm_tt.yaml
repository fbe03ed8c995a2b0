_target_: simstudy.methods.built_in.RegIdmTt
label: IDM-TT
penalty: none

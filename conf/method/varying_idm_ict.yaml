defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegIdmIct
label: Varying IDM-ICT
varying: {all: all, cuts: [9]}  # every effect may change, midway through the scenarios of the paper

_target_: simstudy.methods.built_in.OracleIdmIct
label: Varying oracle
varying: {all: all, cuts: [9]}  # every effect may change, midway through the scenarios of the paper

defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegPhm
label: Reg PHM
window: 3  # an undiagnosed death counts if it comes this soon after the last visit

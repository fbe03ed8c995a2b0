_target_: simstudy.methods.built_in.RegCox
label: Cox
penalty: none
window: 3  # an undiagnosed death counts if it comes this soon after the last visit

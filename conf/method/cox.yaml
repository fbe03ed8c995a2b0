_target_: simstudy.estimators.methods.RegCox
label: Cox
penalty: none
window: 3  # an undiagnosed death counts if it comes this soon after the last visit

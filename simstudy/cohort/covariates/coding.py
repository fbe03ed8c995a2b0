from simstudy.cohort.covariates.encoding import Covariate as Covariate  # HANDOFF

from simstudy.cohort.covariates.choice import build_terms as build_terms  # HANDOFF

from simstudy.model.refit import cox_illness_probability  # noqa: F401  # HANDOFF

"""Plug-ins written in R: their files, and the R process that runs them."""

"""Performance measures of a study, each with its Monte Carlo standard error."""

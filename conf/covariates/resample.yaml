# Rows drawn with replacement from a table.
label: resampled
data: ???
use: null  # the columns; by default all but identifiers and a cohort's outcome
exclude: []
categorical: []
missing: refuse  # or drop
standardize: true  # effects are for a standard deviation, or for an indicator's step from 0 to 1

output: out/study
# Which fit. With none of them, the first that failed or did not converge.
cell: null
scenario: null
method: null
replicate: null
folder: null  # where a plug-in's module is, if it has moved

output: out/study
everything: false
report: {title: null, reference: null}  # null keeps the last report's

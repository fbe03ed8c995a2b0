output: out/study
everything: false

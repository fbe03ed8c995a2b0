# @package _global_
# The paper's study: six scenarios, 500 replicates, and its authors' equidistant lambdas.
replicates: 500
grid: [0.01, 100]
output: out/paper

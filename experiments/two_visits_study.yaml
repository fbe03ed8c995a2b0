# The 16 conditions of Thao, Wolfe, Heritier and Geskus. Run it from the root of a checkout.
generator: experiments/two_visits.yaml
target.covariate: exposed
n_train: 1000
replicates: 1000
methods: [idm_ict]
baseline: weibull
measures: []
output: out/two-visits
sweep:
  - generator.shape: [1, 1.5]
    generator.beta02: [0]
    generator.beta12: [-0.5, 0, 0.5]
    generator.rule: [last_negative, second_last]
  - generator.shape: [1, 1.5]
    generator.beta02: [0.5]
    generator.beta12: [0.5]
    generator.rule: [last_negative, second_last]

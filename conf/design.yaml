seed: 1
n_train: 2000
n_test: 2000

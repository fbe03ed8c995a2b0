_target_: simstudy.methods.built_in.RegIdmIct
label: Reg IDM-ICT
penalty: elastic_net  # or mcp, scad
mixes: [0.25, 0.5, 0.75, 1]  # the paper's a
grid: ${grid}
n_lambdas: 20  # for each transition alone
keep: 3  # the best lambdas of each transition, crossed in joint fits
gamma: null  # 3 for mcp, 3.7 for scad
solver: newton  # or hybrid, the paper's

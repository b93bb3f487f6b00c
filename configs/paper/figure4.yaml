# Figure 4: the error of the localized Lagrange basis against its compression rate.
task: study
data: {uniform: {dim: 2, seed: 0}}
kernel: {length_scale: 0.1}
regularization: {per_site: 1e-6}
study:
  experiment: lagrange
  n: [1000, 10000, 100000]
  kappa: [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0]
  nu: [0.5, 1.0, 1.5]
  unit_radius: {1000: 0.152, 10000: 0.0705, 100000: 0.034}   # h |log h| of the paper's own sites
  skip: [{n: 100000, kappa: 3.5}, {n: 100000, kappa: 4.0}]

# The default preconditioner on the problem of Table 2, beside the paper's two at their smallest footprint.
task: study
data: {uniform: {dim: 2, seed: 0}, values: ones}
kernel: {length_scale: 0.1}
regularization: {per_site: 1e-6}
preconditioner: {tolerance: 1e-3}   # of the columns
solver: {rtol: 0, atol: 1e-9}
study:
  experiment: iterations
  n: [100000]
  kappa: [0.5]
  method: [multiscale, cholesky, sqrt]
  nu: [0.5, 1.0, 1.5]
  unit_radius: {100000: 0.034}

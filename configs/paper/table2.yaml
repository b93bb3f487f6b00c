# Table 2: CG iterations with the two symmetric footprint preconditioners.
task: study
data: {uniform: {dim: 2, seed: 0}, values: ones}
kernel: {length_scale: 0.1}
regularization: {per_site: 1e-6}
preconditioner: {tolerance: 1e-3}   # of the columns
solver: {rtol: 0, atol: 1e-9}
memory_per_rank: 1.5GB              # the largest factors are streamed from disk
study:
  experiment: iterations
  n: [100000]
  kappa: [0.5, 1.0, 1.5, 2.0, 2.5, 3.0]
  method: [cholesky, sqrt]
  nu: [0.5, 1.0, 1.5]
  unit_radius: {100000: 0.034}      # h |log h| of the paper's own sites

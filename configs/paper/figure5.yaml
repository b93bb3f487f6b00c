# Figure 5: the error of the samplet solver against the compression rate of its Cholesky factor.
task: study
data: {uniform: {dim: 2, seed: 0}}
kernel: {length_scale: 0.1}
regularization: {per_site: 1e-6}
samplets: {moments: 6, degree: 10, cutoff: 0.3}   # about the paper's 1/2, if that is diameter over distance
study:
  experiment: samplets
  n: [1000, 10000, 100000]
  nu: [0.5, 1.0, 1.5]
  threshold: [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]

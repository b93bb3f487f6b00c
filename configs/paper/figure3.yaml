# Figure 3: the patterns of the compressed matrix, of its reordering and of its Cholesky factor.
task: study
data: {uniform: {n: 100000, dim: 2, seed: 0}}
kernel: {nu: 0.5, length_scale: 0.1}
regularization: {per_site: 1e-6}
samplets: {moments: 6, degree: 10, cutoff: 0.5}
study: {experiment: pattern, threshold: [1e-3]}

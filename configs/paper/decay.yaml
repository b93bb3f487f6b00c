# The exponential decay of the inverse kernel matrix, on quasi-uniform sites.
task: study
data: {uniform: {dim: 2, lattice: true}}
kernel: {length_scale: 0.1}
regularization: 0
study: {experiment: decay, n: [1600, 3600], nu: [0.5, 1.0, 1.5]}

# Figure 1: kernel translates, the Lagrange basis and the orthonormal basis for exp(-|x - y|)/2.
task: study
data: {uniform: {n: 200, dim: 1, lattice: true, bounds: [-1, 1]}}
kernel: {nu: 0.5, length_scale: 1, variance: 0.5}
regularization: 0
study: {experiment: bases}

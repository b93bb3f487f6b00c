# Figure 2: embedded samplets, their duals and the orthonormal samplets for exp(-|x - y|)/2.
task: study
data: {uniform: {n: 200, dim: 1, lattice: true, bounds: [-1, 1]}}
kernel: {nu: 0.5, length_scale: 1, variance: 0.5}
regularization: 0
samplets: {moments: 3}
study: {experiment: samplet_bases}

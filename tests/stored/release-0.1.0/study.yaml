# Two of its three cases were measured, by --part 0/2.
task: study
data: {uniform: {n: 64, dim: 2, seed: 3}}
kernel: {length_scale: 0.25}
regularization: {per_site: 1e-6}
study: {experiment: lagrange, kappa: [0.5, 1.0, 1.5]}
report: false
output: study

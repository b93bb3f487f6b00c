# Stopped by a signal after the factorisation.
data: {file: tiny.csv}
kernel: {nu: 0.5, length_scale: 1}
regularization: 0.0625
solver: {method: samplet, rtol: 1e-10}
samplets: {moments: 2, threshold: 1e-3}
evaluate: {points: targets.csv}
report: false
output: samplet

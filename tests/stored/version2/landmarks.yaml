# Stopped by a signal during the solve. Its automatic landmarks are in use.
data: {file: small.csv}
kernel: {nu: 0.5, length_scale: 4}
regularization: 0.25
solver: {rtol: 1e-10}
evaluate: {points: targets.csv}
report: false
output: landmarks

# Stopped at its iteration limit, which was 4.
data: {file: small.csv}
kernel: {nu: 0.5, length_scale: 1}
regularization: 0.0625
preconditioner: {method: cholesky, radius: 0.75}
solver: {rtol: 1e-10}
evaluate: {points: targets.csv}
report: false
output: radius

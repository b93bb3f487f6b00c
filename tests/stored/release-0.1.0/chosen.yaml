# Stopped by a signal once its anisotropic kernel was chosen.
data: {file: ridges.csv}
kernel: {nu: 1.5, anisotropy: true}
solver: {rtol: 1e-10}
evaluate: {points: targets.csv}
report: false
output: chosen

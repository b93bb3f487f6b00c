# Scattered heights around the Jacksboro fault, Tennessee. scripts/quickstart writes the two tables.
data:
  file: ../results/quickstart-data/samples.csv
  coordinates: [east_m, north_m]
  values: [height_m]
kernel: {nu: 1.5}   # The length scale and the regularization are chosen from the data.
evaluate:
  points: ../results/quickstart-data/withheld.csv
  grid: 800
  tolerance: 1e-5
output: ../results/quickstart

# The paper's experiments at its own sizes. config/README.md explains the settings.

results: results
data: data      # large simulated images live here until they have been fitted
tracking: null  # an MLflow server, such as http://127.0.0.1:5000; null is <results>/mlflow.db

# Options of `ovb fit --config`.
recipes:
  default: {}
  paper:
    family: mean-field
    mixing: atoms
    discount: 1/l
    moves: false
    rho_grid: 100      # M, ours
    rho_epsilon: 0.01  # ours
    truncation: 20
    tolerance: 1.0e-6
    priors:  # Gamma laws are [shape, rate]
      noise_precision: [1, 1]
      alpha: [1, 1]
      theta: [1.0e-4, 1.0e-4]
      # The paper gives none of these.
      tau: [1, 1]
      beta_mean: 0
      beta_cov: 1
      walk_mean: 0
      walk_variance: 1

knee: {}

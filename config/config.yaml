# The paper's experiments at its own sizes. config/README.md explains the settings.

results: results
data: data      # large simulated images live here until they have been fitted
tracking: null  # an MLflow server, such as http://127.0.0.1:5000; null is <results>/mlflow.db

# Options of `ovb fit --config`.
recipes:
  default: {}
  paper:
    plain: true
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

# Each `simulate` block takes the options of `ovb simulate`. `printed` shrinks the study for the
# baseline that runs the paper's equations exactly as printed.
example1:
  simulate: {subjects: 10000, visits: 50, noise_precision: 7, seed: 0}
  printed: {subjects: 2000}

example2:
  simulate: {visits: 5, seed: 0}
  small: {subjects: 400, grid: [256, 256]}
  large: {subjects: 600, grid: [512, 512]}
  table_graph: {neighbours: "window:2", decay: 0}  # for the table of s, tau and rho
  printed: {subjects: 400, grid: [32, 32]}
  sensitivity:  # of the paper's recipe to Sigma_0
    simulate: {subjects: 400, grid: [32, 32]}
    beta_cov: [0.01, 1, 100]

example3:
  simulate: {subjects: 400, grid: [50, 50], visits: 5, seed: 0}
  field: {rho: 0.9, tau: 4}
  mcmc:
    regression: {chains: 2, iterations: 5000, burn_in: 1000, thin: 5}
    spatial: {chains: 2, iterations: 5000, burn_in: 1000, thin: 5}

example4:
  simulate: {subjects: 100, grid: [32, 32], visits: 20, factors: 2, rho: 0.9, tau: 1, seed: 0}

fertility:
  countries: null  # the first so many; null is all

ablations:
  data: null     # a table of your own, in place of `simulate`
  simulate: {subjects: 400}  # images are 32 x 32, unless you give a grid
  fit: {}        # options of `ovb fit --config`, on top of each recipe; the model is spatial
  recipes: null  # names; null is all those above, and mean-field
  seeds: 3       # or a list
  discounts: [none, 1/l, 0.02]
  orderings:
    generated: {}
    shuffled: {shuffle: 1}
    sorted: {sort_by: cluster}
  drift: 2.0  # how far every coefficient moves from the first subject to the last

calibration:
  replicates: 200
  jobs: 2  # for each model and recipe
  temporal: {subjects: 1000, visits: 50}
  spatial: {subjects: 100, grid: [20, 20], visits: 5, rho: 0.9, tau: 4}

# Effect maps. Group B's slope is lower than A's within a ball, and the same elsewhere.
patch:
  simulate:
    {subjects: 80, grid: [24, 24, 12], masks: shared, visits: 4, trend: true, clusters: 1, beta_sd: 0.1,
     rho: 0.9, tau: 4, visit_sd: 0.1, noise_spread: 0.2, anatomy: 2, patch: [0, -0.6], seed: 0}
  fit: {}  # fitting options, such as resamples
  subtypes:  # a second study, for --patterns: its subtypes decline in different regions
    {subjects: 120, grid: [48, 48], masks: shared, visits: 4, trend: true, clusters: 1, beta_sd: 0.1,
     subtypes: 3, subtype_shift: [0, -0.5], seed: 0}

# Your own study, fitted in shards. Without `data`, a simulated one, which is also fitted whole.
study:
  data: null  # the DATA of `ovb fit`
  shards: 4
  fit: {model: spatial}  # options of `ovb fit --config`
  threads: 1
  mem_mb: 4000
  runtime: 60  # minutes
  simulate: {subjects: 400, grid: [50, 50], rho: 0.9, tau: 4, seed: 0}

benchmarks:
  quick: false
  tables:  # scripts in benchmarks/
    [accuracy, real, effects, forecasts, maps, knee_study, calibration, against_numpyro, patterns, surfaces,
     growth, update]

# With no data named here, the knee study runs on a synthetic cohort. docs/knee.md lists every setting.
knee:
  images: null    # the folder of an OAI download of images
  clinical: null  # the folder of its clinical tables
  scans: null     # or a table of NIfTI scans: subject, visit, image, group
  jobs: 4         # the subjects are split over this many; use at least your number of cores
  cohort: {side: right, complete: true, oa_rule: grade-or-pain, subjects: null}
  preprocess: {bias_correction: false, middle_slices: 50, slice_step: 4, scale: 100}
  checks: {keep: [], exclude: []}  # subjects, after a look at qc.html
  synthetic: {subjects: 131, matrix: 128, slices: 40, effect: 0.25, seed: 0}

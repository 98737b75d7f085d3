# Every experiment, shrunk: snakemake --cores 2 --configfile config/quick.yaml
# These settings go on top of config.yaml.

results: results/quick
data: data/quick

example1:
  simulate: {subjects: 400}
  printed: {subjects: 100}

example2:
  small: {subjects: 60, grid: [16, 16]}
  large: {subjects: 80, grid: [24, 24]}
  printed: {subjects: 40, grid: [12, 12]}
  sensitivity:
    simulate: {subjects: 40, grid: [12, 12]}
    beta_cov: [1, 100]

example3:
  simulate: {subjects: 60, grid: [12, 12]}
  mcmc:
    regression: {iterations: 100, burn_in: 40, thin: 2}
    spatial: {iterations: 100, burn_in: 40, thin: 2}

example4:
  simulate: {subjects: 16, grid: [10, 10], visits: 10}

fertility:
  countries: 40

ablations:
  simulate: {subjects: 40, grid: [10, 10]}
  recipes: [default, paper]
  seeds: 1
  discounts: [none, 1/l]

calibration:
  replicates: 2
  jobs: 1
  temporal: {subjects: 200}
  spatial: {subjects: 30, grid: [10, 10]}

patch:
  simulate: {subjects: 40, grid: [12, 12, 4], patch: [0, -1.2]}
  subtypes: {subjects: 40, grid: [12, 12], subtypes: 2, subtype_shift: [0, -1.2]}

study:
  shards: 2
  mem_mb: 1000
  simulate: {subjects: 60, grid: [30, 30]}

benchmarks:
  quick: true
  tables: []

knee:
  jobs: 2
  synthetic: {subjects: 6, faults: false, pixel_step: 8}

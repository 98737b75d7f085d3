# snakemake --profile workflow/profiles/slurm. docs/cluster.md says what to change for your site.
executor: slurm
jobs: 50
cores: 8  # the most that one job or group asks for
local-cores: 1
latency-wait: 60
rerun-incomplete: true

# Each rule declares its threads, mem_mb and runtime.
# default-resources:
#   slurm_account: ACCOUNT
#   slurm_partition: PARTITION

# Jobs of a few seconds would wait longer than they run, so several share an allocation.
groups:
  fit: examples
  fertility: examples
  fit_example3: examples
  fit_ablations: ablations
  plot_example1: figures
  plot_example2: figures
  plot_example3: figures
  plot_example4: figures
  plot_ablations: figures
  plot_fertility: figures
  plot_patch: figures
  answer: figures
  write_report: figures
  knee_check: knee_tables
  knee_table1: knee_tables
group-components:
  examples: 6
  ablations: 3
  figures: 5

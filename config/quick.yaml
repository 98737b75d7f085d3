# Every experiment, shrunk: snakemake --cores 2 --configfile config/quick.yaml
# These settings go on top of config.yaml.

knee: {}

"""The calculations of the workflow. The scripts beside this package only hand it Snakemake's arguments."""

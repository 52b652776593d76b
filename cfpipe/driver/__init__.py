"""One run of a study: the Snakemake glue, and what the terminal shows."""

"""The automatic choice of set-up: `policy` decides, and `selector` gathers the facts and acts."""

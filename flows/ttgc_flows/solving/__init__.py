"""Where samples are solved: Dask clusters, and the sampler that feeds them."""

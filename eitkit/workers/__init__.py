"""Work that is spread over local processes, or over a Dask cluster."""

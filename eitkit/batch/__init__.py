"""Many simulations or reconstructions, on local cores or on a Dask cluster."""

from eitkit.batch.datasets import Dataset, write_dataset
from eitkit.batch.folders import Outcome, reconstruct_files
from eitkit.batch.sweeps import sweep

__all__ = ["Dataset", "Outcome", "reconstruct_files", "sweep", "write_dataset"]

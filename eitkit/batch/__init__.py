"""Many simulations or reconstructions, on local cores or on a Dask cluster."""

from eitkit.batch.dataset import Dataset
from eitkit.batch.folders import Outcome, reconstruct_files
from eitkit.batch.sweeps import sweep
from eitkit.batch.writing import write_dataset

__all__ = ["Dataset", "Outcome", "reconstruct_files", "sweep", "write_dataset"]

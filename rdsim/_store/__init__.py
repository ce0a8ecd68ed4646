"""Results as Zarr stores that open in xarray, whenever their writer stops."""

from rdsim._store.format import open_result, provenance
from rdsim._store.zarr import ZarrWriter, check_target, save_dataset

__all__ = ["ZarrWriter", "check_target", "open_result", "provenance", "save_dataset"]

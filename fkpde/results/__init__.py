"""The dataset, its netCDF file, and the files of a run that has not finished."""

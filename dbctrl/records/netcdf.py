"""Records in netCDF files, classic or based on HDF5, which xarray opens and unpacks."""

from pathlib import Path

from dbctrl.errors import InputError, import_extra
from dbctrl.records.archive import as_input_error
from dbctrl.records.labelled import labelled_series
from dbctrl.records.series import Request, Series, find_named


def netcdf_series(path: Path, request: Request, engine: str = "scipy") -> Series:
    xarray = import_extra("xarray", "netcdf")
    options = {"engine": engine, "decode_times": False, "decode_timedelta": False}
    if engine == "scipy":
        with (
            as_input_error(path, "netCDF"),
            xarray.open_dataset(path, mmap=False, **options) as data,
        ):
            return labelled_series(data, str(path), request)
    import_extra("h5netcdf", "netcdf")
    with (
        as_input_error(path, "netCDF"),
        xarray.open_datatree(path, phony_dims="sort", **options) as tree,
    ):
        groups = {
            node.path.strip("/"): node.to_dataset()
            for node in tree.subtree
            if any(variable.ndim for variable in node.data_vars.values())
        }
        wanted = (request.dataset or "").strip("/")
        group, _, variable = (wanted, "", "") if wanted in groups else wanted.rpartition("/")
        if group:
            group = list(groups)[find_named(group, list(groups), str(path))]
        else:
            holders = [name for name in groups if not variable or variable in groups[name]]
            if len(holders or groups) != 1:
                raise InputError(
                    f"{path} holds arrays in the groups {list(groups)[:20]}; name one with dataset="
                    if groups
                    else f"{path} holds no arrays; export the records again"
                )
            group = (holders or list(groups))[0]
        data = groups[group].assign_attrs(tree.attrs | groups[group].attrs)
        return labelled_series(data, str(path), request.choosing(variable or None))

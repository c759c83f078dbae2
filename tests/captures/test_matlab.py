"""Cells and struct arrays have the same names and values in every version of the format."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

from adaf.captures.matlab import read_mat
from adaf.captures.samples import Workspace
from tests.captures.helpers import counting, refused


def store(group, name, value):
    """Lay a value out as MATLAB does: cells and struct arrays refer to entries of #refs#."""
    pool = group.file.require_group("#refs#")

    def references(entries):
        made = [store(pool, str(len(pool)), entry).ref for entry in entries.T.ravel()]
        return np.array(made, h5py.ref_dtype).reshape(entries.T.shape)

    if value.dtype.names:
        item, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            if value.size == 1:
                store(item, field, value[field].item())
            else:
                item[field] = references(value[field])
    elif value.dtype == object:
        item, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        item[...] = references(value)
    else:
        pairs = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        item, kind = group.create_dataset(name, data=pairs), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_73(path, variables, change=lambda file: None):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
        change(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def as_struct(cells):
    records = np.empty(cells.shape, [("rx", object)])
    records["rx"] = cells
    return records


def holder(entries, struct=False):
    held = np.empty(len(entries), object)
    for position, entry in enumerate(entries):
        held[position] = entry
    held = held.reshape(2 - len(entries) % 2, -1)
    return as_struct(held) if struct else held


def contents(path):
    workspace = Workspace()
    with workspace.cleanup:
        arrays = {name: np.asarray(samples) for name, samples in read_mat(path, workspace).items()}
    return {name: (a["real"] + 1j * a["imag"] if a.dtype.names else a).tolist() for name, a in arrays.items()}


ARRAYS = st.builds(lambda *sizes: counting(*sizes[:2]) + sizes[2], *[st.integers(1, 4)] * 3)


@settings(max_examples=20)
@given(
    st.recursive(
        ARRAYS,
        lambda inner: st.builds(holder, st.lists(inner, min_size=1, max_size=4), st.booleans()),
        max_leaves=8,
    )
)
def test_v73_gives_what_scipy_reads_from_v5(tmp_path_factory, value):
    folder = tmp_path_factory.getbasetemp()
    io.savemat(folder / "v5.mat", {"x": value})
    save_73(folder / "v73.mat", {"x": value})
    assert contents(folder / "v73.mat") == contents(folder / "v5.mat") != {}


@pytest.mark.parametrize("save", [io.savemat, save_73])
def test_entries_are_named_as_in_matlab(save, made, check_clean, refusal):
    save("x.mat", {"rx": holder([made.stream])})
    check_clean("x.mat")
    save("x.mat", {"runs": holder([made.stream[::-1], made.stream], struct=True)})
    assert "'runs(1).rx' [320, 24] complex, 'runs(2).rx'" in refusal("x.mat")
    check_clean("x.mat", "--array", "runs(2).rx")
    columns = holder([*made.stream.T[:, None]]).reshape(1, 24)
    save("x.mat", {"rx": columns, "radios": as_struct(columns), "whole": made.stream})
    for options in ((), ("--array", "rx{:}"), ("--array", "radios(:).rx")):
        check_clean("x.mat", *options)


def test_a_cell_that_holds_itself_or_claims_a_vast_size(tmp_path):
    def circle(file):
        file["c"][0, 0] = file["c"].ref

    save_73(tmp_path / "x.mat", {"c": holder([counting(2), counting(3)])}, circle)
    assert [*contents(tmp_path / "x.mat")] == ["c{2}"]
    save_73(tmp_path / "x.mat", {}, lambda file: file.create_dataset("c", (10**6, 10**6), h5py.ref_dtype))
    assert "x.mat:c has 1000000000000 entries" in refused(tmp_path / "x.mat")

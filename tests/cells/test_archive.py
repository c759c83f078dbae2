"""Archives, and the commands that move them in and out of a store."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import inspect

from adaf.cli.main import main
from adaf.phy.errors import InputError
from adaf.store.archive import is_archive, read_archive, write_archive
from adaf.store.cells import CellStore
from tests.cells.helpers import (
    connected,
    contents,
    grid_cell,
    load_frozen,
    plain_cell,
    refused,
    sql,
    trained_cell,
)


@pytest.fixture
def archive(tmp_path):
    path = tmp_path / "cells.adaf"
    write_archive(path, [("a", trained_cell()), ("b", grid_cell())])
    return path


def adaf(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def assert_fails(result, cause):
    assert result.exit_code != 0
    (line,) = result.output.splitlines()
    assert cause in line


def rewrite(path, name, data):
    with zipfile.ZipFile(path) as source:
        members = {member: source.read(member) for member in source.namelist()} | {name: data}
    with zipfile.ZipFile(path, "w") as target:
        for member, content in members.items():
            target.writestr(member, content)


def test_import_then_export_gives_the_same_file(archive, url, store, tmp_path):
    assert "Imported 2 cells" in adaf("import", archive, "--database", url).output
    assert contents(store.get("a").cell) == contents(trained_cell())
    copy = tmp_path / "copy.adaf"
    assert "Exported 2 cells" in adaf("export", copy, "--database", url).output
    assert copy.read_bytes() == archive.read_bytes()
    adaf("export", copy, "--database", url, "--cell", "b")
    assert [cell_id for cell_id, _ in read_archive(copy)] == ["b"]


def test_an_import_is_all_or_nothing(archive, url, store):
    store.put("b", trained_cell())
    assert_fails(adaf("import", archive, "--database", url), "--replace")
    assert_fails(adaf("import", archive, "--database", url, "--replace", "--max-cells", 1), "limit of 1")
    assert [(cell.cell_id, cell.version) for cell in store.page().cells] == [("b", 1)]
    assert adaf("import", archive, "--database", url, "--replace").exit_code == 0
    assert store.get("b").version == 2
    assert contents(store.get("b").cell) == contents(grid_cell())


def test_a_dump_goes_past_the_first_page(store):
    ids = [f"{index:03}" for index in range(101)]
    store.restore((cell_id, plain_cell()) for cell_id in ids)
    assert [cell_id for cell_id, _ in store.dump()] == ids


def test_a_mistaken_export_destroys_nothing(archive, tmp_path):
    database = tmp_path / "cells.db"
    url, before = f"sqlite:///{database}", archive.read_bytes()
    assert_fails(adaf("export", archive, "--database", url), "no store")
    assert_fails(adaf("export", archive, "--database", f"sqlite:///{tmp_path}/no/cells.db"), "no store")
    with CellStore(url) as store:
        store.put("a", plain_cell())
    assert_fails(adaf("export", database, "--database", url), "not a cell archive")
    assert_fails(adaf("export", archive, "--database", url, "--cell", "a", "--cell", "x"), "'x'")
    assert_fails(adaf("export", tmp_path / "no" / "file", "--database", url), "cannot write")
    assert_fails(adaf("export", archive, "--database", f"sqlite:///{archive}"), "not a database")
    assert archive.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [archive, database]


def test_an_export_from_a_database_with_no_store_changes_nothing(archive, url, store):
    sql(url, "CREATE TABLE other (id integer)")
    before = archive.read_bytes()
    for choice in ([], ["--cell", "a"]):
        assert_fails(adaf("export", archive, "--database", url, *choice), "no store")
    with connected(url) as connection:
        assert inspect(connection).get_table_names() == ["other"]
    # A server that was pointed at the wrong database has made an empty store there.
    store.check()
    assert_fails(adaf("export", archive, "--database", url), "no cells")
    assert archive.read_bytes() == before
    for _ in range(2):
        assert "Exported 0 cells" in adaf("export", archive.with_stem("new"), "--database", url).output


def test_an_export_leaves_a_store_in_its_format(archive, url):
    load_frozen(url, 1)
    archive.chmod(0o600)
    assert "Exported 1 cell" in adaf("export", archive, "--database", url).output
    assert sql(url, "SELECT * FROM adaf_format") == [("1",)]
    ((_, exported),), ((_, frozen),) = map(
        read_archive, (archive, Path(__file__).parent / "format_1/cells.adaf")
    )
    assert contents(exported) == contents(frozen)
    assert archive.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "damage", ["UPDATE adaf_cells SET description = '{}' WHERE cell_id = 'b'", "DROP TABLE adaf_users"]
)
def test_a_backup_survives_an_export_from_a_damaged_store(archive, url, damage):
    adaf("import", archive, "--database", url)
    before = archive.read_bytes()
    sql(url, damage)
    assert_fails(
        adaf("export", archive, "--database", url), "'b' is damaged" if "'b'" in damage else "adaf_users"
    )
    assert archive.read_bytes() == before
    assert not list(archive.parent.glob("*.part"))


def test_a_backup_survives_a_full_disk(archive):
    resource = pytest.importorskip("resource")
    before, limits = archive.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with refused("unwritable_file", "too large"):
            write_archive(archive, ((str(index), trained_cell()) for index in range(1000)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in archive.parent.iterdir()] == [before]


def test_a_newer_archive_is_refused(archive):
    rewrite(archive, "adaf.json", json.dumps({"format": 99}))
    with refused("newer_format", "format 99"):
        list(read_archive(archive))


@pytest.mark.parametrize(
    ("member", "data"),
    [
        ("adaf.json", "[]"),
        ("adaf.json", '{"format": 1, "cells": ["a", "b", "c"]}'),
        ("cells/0/cell.json", "{"),
        ("cells/0/0.pilot", b"\1" * 16),
        ("cells/0/0.covariance", b"\1" * 16),
        ("cells/0/0.covariance", np.full((16, 16), np.nan, "<c8").tobytes()),
        ("cells/1/1.pilot", b"\1" * 8 * 28),
        ("cells/1/1.data_mask", b""),
        ("cells/1/1.data_mask", b"\2" * 4 * 28),
    ],
    ids=range(9),
)
def test_a_wrong_member_is_refused(archive, member, data):
    rewrite(archive, member, data)
    with refused("invalid_archive", "cells.adaf"):
        list(read_archive(archive))


def test_other_files_are_not_archives(archive, tmp_path):
    np.savez(tmp_path / "frame.npz", frame=np.ones(3))
    (tmp_path / "empty").touch()
    assert is_archive(archive)
    for path in (tmp_path / "frame.npz", tmp_path / "empty", tmp_path / "missing", tmp_path):
        assert not is_archive(path)
        with refused("invalid_archive", path.name):
            list(read_archive(path))


def test_damage_never_gives_another_cell(archive):
    whole = archive.read_bytes()
    expected = [(cell_id, contents(cell)) for cell_id, cell in read_archive(archive)]

    @given(st.integers(0, len(whole) - 1), st.integers(1, 255), st.booleans())
    def check(position, flip, cut):
        archive.write_bytes(
            whole[:position] + bytes([whole[position] ^ flip]) + whole[position + 1 :] * (not cut)
        )
        try:
            found = [(cell_id, contents(cell)) for cell_id, cell in read_archive(archive)]
        except InputError:
            return
        assert found == expected

    check()

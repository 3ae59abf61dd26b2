"""Writes cells and points as an OGC GeoPackage 1.2, which QGIS and ArcGIS open.

The libraries that do this all bring GDAL. A model states no reference system, so the layers have
the standard's undefined Cartesian one.
"""

import sqlite3
import struct
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..files import replacing
from .grid_maps import Grid

_CARTESIAN = -1
_HEADER = struct.pack("<2sBBi", b"GP", 0, 1, _CARTESIAN)
"""Of a geometry: little-endian, with no envelope."""
_TABLES = """
PRAGMA application_id = 1196444487;
PRAGMA user_version = 10200;
CREATE TABLE gpkg_spatial_ref_sys (
    srs_name TEXT NOT NULL, srs_id INTEGER NOT NULL PRIMARY KEY, organization TEXT NOT NULL,
    organization_coordsys_id INTEGER NOT NULL, definition TEXT NOT NULL, description TEXT);
INSERT INTO gpkg_spatial_ref_sys VALUES
    ('Undefined Cartesian SRS', -1, 'NONE', -1, 'undefined', NULL),
    ('Undefined geographic SRS', 0, 'NONE', 0, 'undefined', NULL),
    ('WGS 84', 4326, 'EPSG', 4326, 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,'
     || '298.257223563]],PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]', NULL);
CREATE TABLE gpkg_contents (
    table_name TEXT NOT NULL PRIMARY KEY, data_type TEXT NOT NULL, identifier TEXT UNIQUE,
    description TEXT DEFAULT '',
    last_change DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    min_x DOUBLE, min_y DOUBLE, max_x DOUBLE, max_y DOUBLE,
    srs_id INTEGER REFERENCES gpkg_spatial_ref_sys (srs_id));
CREATE TABLE gpkg_geometry_columns (
    table_name TEXT NOT NULL UNIQUE REFERENCES gpkg_contents (table_name),
    column_name TEXT NOT NULL, geometry_type_name TEXT NOT NULL,
    srs_id INTEGER NOT NULL REFERENCES gpkg_spatial_ref_sys (srs_id),
    z TINYINT NOT NULL, m TINYINT NOT NULL, PRIMARY KEY (table_name, column_name));
"""


def write_geopackage(path: Path, grid: Grid, layers: dict[str, pd.DataFrame]) -> None:
    """A layer of polygons for each table, whose index holds positions among the grid's cells, and
    one of the wells."""
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(_TABLES)
        for name, table in layers.items():
            rings = (grid.vertices[list(dict.fromkeys(c))] for c in grid.corners[table.index])
            _add(database, name, "POLYGON", map(_polygon, rings), table, grid.vertices)
        if len(grid.wells):
            points = (struct.pack("<BI2d", 1, 1, *point) for point in grid.wells)
            places = pd.DataFrame(grid.wells, columns=["x", "y"])
            _add(database, "wells", "POINT", points, places, grid.wells)
        database.commit()
        with replacing(path) as stream:
            stream.write(database.serialize())


def _polygon(ring: Floats) -> bytes:
    """Well-known binary. MODFLOW lists corners clockwise, and GIS the other way round."""
    closed = np.vstack([ring, ring[:1]])[::-1]
    return struct.pack("<BIII", 1, 3, 1, len(closed)) + closed.astype("<f8").tobytes()


def _add(
    database: sqlite3.Connection,
    name: str,
    kind: str,
    shapes: Iterable[bytes],
    table: pd.DataFrame,
    points: Floats,
) -> None:
    columns = ", ".join(
        f"{_quoted(str(key))} {'DOUBLE' if values.dtype.kind == 'f' else 'INTEGER'}"
        for key, values in table.items()
    )
    database.execute(
        f"CREATE TABLE {_quoted(name)} "
        f"(fid INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, geom {kind}, {columns})"
    )
    database.executemany(
        f"INSERT INTO {_quoted(name)} VALUES (NULL, ?{', ?' * table.shape[1]})",
        ((_HEADER + s, *row) for s, row in zip(shapes, table.itertuples(index=False), strict=True)),
    )
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, min_x, min_y, max_x, max_y, "
        "srs_id) VALUES (?, 'features', ?, ?, ?, ?, ?, ?)",
        (name, name, *points.min(axis=0), *points.max(axis=0), _CARTESIAN),
    )
    database.execute(
        "INSERT INTO gpkg_geometry_columns VALUES (?, 'geom', ?, ?, 0, 0)", (name, kind, _CARTESIAN)
    )


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'

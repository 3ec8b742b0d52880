"""What each format adds to the one before. Released entries never change; see docs/store.md."""

_FORMAT_1 = (
    """CREATE TABLE simulators (
        id INTEGER PRIMARY KEY AUTOINCREMENT, fingerprint TEXT NOT NULL UNIQUE,
        name TEXT NOT NULL, inputs TEXT NOT NULL, outputs TEXT NOT NULL)""",
    """CREATE TABLE models (
        file TEXT NOT NULL, simulator INTEGER NOT NULL, PRIMARY KEY (file, simulator))""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, simulator INTEGER NOT NULL, digest BLOB NOT NULL,
        inputs BLOB NOT NULL, outputs BLOB, error TEXT, allowance TEXT, seconds REAL)""",
    "CREATE UNIQUE INDEX runs_by_inputs ON runs (simulator, digest)",
    "CREATE INDEX runs_in_order ON runs (simulator)",
    """CREATE TABLE starts (
        solve TEXT NOT NULL, simulator INTEGER NOT NULL, runs TEXT NOT NULL,
        PRIMARY KEY (solve, simulator))""",
)

_FORMAT_2 = (
    """CREATE TABLE versions (
        simulator INTEGER PRIMARY KEY, identity TEXT NOT NULL, parts TEXT NOT NULL)""",
    """CREATE TABLE sources (
        simulator INTEGER NOT NULL, name TEXT NOT NULL, use TEXT NOT NULL, digest TEXT NOT NULL,
        origin TEXT NOT NULL, remains TEXT, PRIMARY KEY (simulator, name))""",
    """CREATE TABLE requests (
        sheet TEXT NOT NULL, number INTEGER, simulator INTEGER NOT NULL, asked BLOB, taken BLOB)""",
)

_FORMAT_3 = (
    """CREATE TABLE rounds (
        solve TEXT NOT NULL, number INTEGER NOT NULL, simulator INTEGER NOT NULL,
        is_retraced INTEGER NOT NULL, asked BLOB NOT NULL, PRIMARY KEY (solve, number))""",
    """CREATE TABLE results (
        solve TEXT PRIMARY KEY, simulator INTEGER NOT NULL, finished BLOB NOT NULL)""",
    """CREATE TABLE progress (
        solve TEXT NOT NULL, simulator INTEGER NOT NULL, runs INTEGER NOT NULL,
        PRIMARY KEY (solve, simulator))""",
    "INSERT INTO progress SELECT '', simulator, count(*) FROM runs WHERE simulator NOTNULL GROUP BY 2",
)

FORMATS = (_FORMAT_1, _FORMAT_2, _FORMAT_3)

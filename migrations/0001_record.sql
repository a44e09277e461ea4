-- The record. docs/storage.md explains how it is written and what survives a crash.

CREATE TABLE systems (
    id        INTEGER PRIMARY KEY,
    name      TEXT NOT NULL UNIQUE,
    -- JSON: what a system file may not change once there is a history.
    structure TEXT NOT NULL,
    -- The number of closed windows.
    closed    INTEGER NOT NULL DEFAULT 0,
    -- The number of cycles whose analyses stand. Rows of later cycles were withdrawn by a rewind.
    finished  INTEGER NOT NULL DEFAULT 0,
    -- The cycle to run next. It is below `finished` during a reanalysis.
    next      INTEGER NOT NULL DEFAULT 0,
    -- The first cycle up to `next` whose observations have changed since `next` was last set back.
    stale     INTEGER,
    -- The most windows that were closed before a failure or a rewind opened some.
    reached   INTEGER NOT NULL DEFAULT 0,
    -- The first cycle that still has a checkpoint to start from.
    earliest  INTEGER NOT NULL DEFAULT 0,
    -- The first cycle that retention has left.
    oldest    INTEGER NOT NULL DEFAULT 0
) STRICT;

-- Each version of a system's settings, in the order in which they came into force.
CREATE TABLE tunings (
    id       INTEGER PRIMARY KEY,
    system   INTEGER NOT NULL REFERENCES systems,
    -- Microseconds since 1970, as are all wall-clock times here.
    created  INTEGER NOT NULL,
    settings TEXT NOT NULL
) STRICT;

CREATE TABLE observations (
    system   INTEGER NOT NULL,
    step     INTEGER NOT NULL,
    -- The identity. The time is since 1970, and both of its parts have the same sign.
    seconds  INTEGER NOT NULL,
    nanos    INTEGER NOT NULL,
    variable TEXT NOT NULL,
    place    TEXT NOT NULL,
    source   TEXT NOT NULL,
    -- 1 if it came after its window closed. It then stands beside what the cycle used.
    late     INTEGER NOT NULL,
    -- An element of the state, or else coordinates to interpolate at.
    element  INTEGER,
    x        REAL,
    y        REAL,
    value    REAL NOT NULL,
    sigma    REAL NOT NULL,
    PRIMARY KEY (system, step, seconds, nanos, variable, place, source, late)
) STRICT, WITHOUT ROWID;

-- A row without diagnostics is staged: its arrays are still being written, and no query sees it.
CREATE TABLE cycles (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    system      INTEGER NOT NULL REFERENCES systems,
    cycle       INTEGER NOT NULL,
    revision    INTEGER NOT NULL DEFAULT 0,
    tuning      INTEGER NOT NULL REFERENCES tunings,
    created     INTEGER NOT NULL,
    -- JSON.
    diagnostics TEXT,
    -- The 32-byte keys of the cache entries that its checkpoint names.
    cached      BLOB NOT NULL
) STRICT;

CREATE UNIQUE INDEX finished_cycles ON cycles (system, cycle) WHERE diagnostics IS NOT NULL;
CREATE INDEX staged_cycles ON cycles (system) WHERE diagnostics IS NULL;

-- Values are little-endian 64-bit floats. Chunk c holds the elements from 4096 c on. A mean of NaN
-- is of an element that is not stored, and a chunk of only those is left out.
CREATE TABLE analyses (
    cycle_id INTEGER NOT NULL REFERENCES cycles ON DELETE CASCADE,
    step     INTEGER NOT NULL,
    chunk    INTEGER NOT NULL,
    mean     BLOB NOT NULL,
    -- Empty where none was computed.
    std      BLOB NOT NULL,
    PRIMARY KEY (cycle_id, step, chunk)
) STRICT;

-- The named arrays of a checkpoint, column by column, in consecutive chunks.
CREATE TABLE checkpoints (
    cycle_id INTEGER NOT NULL REFERENCES cycles ON DELETE CASCADE,
    name     TEXT NOT NULL,
    chunk    INTEGER NOT NULL,
    rows     INTEGER NOT NULL,
    columns  INTEGER NOT NULL,
    data     BLOB NOT NULL,
    PRIMARY KEY (cycle_id, name, chunk)
) STRICT;

-- What became of a cycle's observations. Each chunk is a varcast.v1.ReadOutcomesResponse, and
-- chunk -1 is a varcast.v1.ComputeStatisticsResponse with the cycle's forecast scores.
CREATE TABLE reviews (
    cycle_id INTEGER NOT NULL REFERENCES cycles ON DELETE CASCADE,
    chunk    INTEGER NOT NULL,
    data     BLOB NOT NULL,
    PRIMARY KEY (cycle_id, chunk)
) STRICT;

-- A cycle that an operator made start from this state, and not from the checkpoint before it.
CREATE TABLE restarts (
    system INTEGER NOT NULL REFERENCES systems,
    cycle  INTEGER NOT NULL,
    state  BLOB NOT NULL,
    PRIMARY KEY (system, cycle)
) STRICT;

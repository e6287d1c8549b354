-- Every change that an event has had. Rows are only ever added.
CREATE TABLE changes (
    seq INTEGER PRIMARY KEY,
    event_id TEXT NOT NULL,
    action TEXT NOT NULL,
    event TEXT NOT NULL
) STRICT;
CREATE INDEX changes_by_event ON changes (event_id);

-- What the present events are searched by. Each one's JSON is in the change `seq`, so these rows
-- are narrow and a search reads few pages.
CREATE TABLE events (
    time_ns INTEGER NOT NULL,
    id TEXT NOT NULL UNIQUE,
    seq INTEGER NOT NULL,
    latitude REAL NOT NULL,
    longitude REAL NOT NULL,
    depth_km REAL NOT NULL,
    magnitude REAL,
    template TEXT NOT NULL,
    status TEXT NOT NULL,
    PRIMARY KEY (time_ns, id)
) STRICT, WITHOUT ROWID;
-- Each index has every searched column, so that a search by one tests the rest without a look-up.
-- Only a few events are ever preliminary, so that index needs none.
CREATE INDEX events_by_latitude
    ON events (latitude, longitude, depth_km, magnitude, template, status);
CREATE INDEX events_by_longitude
    ON events (longitude, latitude, depth_km, magnitude, template, status);
CREATE INDEX events_by_depth_km
    ON events (depth_km, latitude, longitude, magnitude, template, status);
CREATE INDEX events_by_magnitude
    ON events (magnitude, latitude, longitude, depth_km, template, status);
CREATE INDEX events_by_template
    ON events (template, time_ns, id, latitude, longitude, depth_km, magnitude, status);
CREATE INDEX events_by_status ON events (status);

-- Which family of repeaters an event is in, by the name that families know it by.
CREATE TABLE repeaters (
    name TEXT PRIMARY KEY,
    family TEXT NOT NULL,
    time_ns INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX repeaters_by_family ON repeaters (family);

-- Templates' earthquakes, by catalogue id. One that was detected is the event `event_id`. For any
-- other, `event` is what relocation and the search for repeaters have made of its catalogue entry.
CREATE TABLE catalog_events (
    name TEXT PRIMARY KEY,
    event_id TEXT UNIQUE,
    event TEXT
) STRICT;

CREATE TABLE event_waveforms (
    event_id TEXT PRIMARY KEY,
    segments BLOB NOT NULL
) STRICT;

-- The data time up to which the live monitor is settled.
CREATE TABLE position (
    only_row INTEGER PRIMARY KEY CHECK (only_row = 1),
    time_ns INTEGER NOT NULL
) STRICT;

CREATE TABLE templates (
    id TEXT PRIMARY KEY,
    recipe TEXT NOT NULL,
    event TEXT NOT NULL,
    segments BLOB NOT NULL
) STRICT;

-- The bank as last prepared, in its order.
CREATE TABLE bank_summary (
    place INTEGER PRIMARY KEY,
    template TEXT NOT NULL
) STRICT;

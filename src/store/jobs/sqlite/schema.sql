-- Version 1 of the job store's file. Every BLOB ends with a checksum.

CREATE TABLE jobs (
  number INTEGER PRIMARY KEY,
  id TEXT NOT NULL UNIQUE,
  owner TEXT NOT NULL,
  -- 0 is idle, 1 is queued and 2 is running.
  state INTEGER NOT NULL,
  -- When it became idle or queued, in milliseconds. Zero makes an idle job due at once.
  since INTEGER NOT NULL,
  bytes INTEGER NOT NULL,
  input BLOB NOT NULL,
  control BLOB NOT NULL,
  progress BLOB NOT NULL
) STRICT;
CREATE INDEX jobs_by_owner ON jobs (owner, number);
CREATE INDEX jobs_by_state ON jobs (state, since);

-- Kind 0 is the job's definition, which is kept here so that changing a job does not rewrite it.
CREATE TABLE blocks (
  job INTEGER NOT NULL,
  kind INTEGER NOT NULL,
  key INTEGER NOT NULL,
  value BLOB NOT NULL,
  PRIMARY KEY (job, kind, key)
) STRICT;

-- The deleted jobs whose blocks are still being removed.
CREATE TABLE deleted (job INTEGER PRIMARY KEY) STRICT;

CREATE TABLE totals (jobs INTEGER NOT NULL, bytes INTEGER NOT NULL) STRICT;
INSERT INTO totals VALUES (0, 0);

-- One schema serves SQLite and PostgreSQL, so columns are only TEXT and BIGINT.
-- Times are milliseconds since the Unix epoch. Ids sort in the order in which they were made.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE tenants (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    name TEXT NOT NULL UNIQUE,
    allow_private BIGINT NOT NULL
);

CREATE TABLE tokens (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    name TEXT NOT NULL,
    role TEXT NOT NULL,
    expires_at BIGINT,
    hash TEXT NOT NULL UNIQUE,
    UNIQUE (tenant_id, name)
);

CREATE TABLE sessions (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    token_id TEXT NOT NULL REFERENCES tokens (id) ON DELETE CASCADE
);

CREATE TABLE servers (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    name TEXT NOT NULL UNIQUE,
    node TEXT,
    swarm TEXT,
    ssh TEXT,
    host_key TEXT,
    identity TEXT,
    http_port BIGINT NOT NULL,
    https_port BIGINT NOT NULL,
    first_port BIGINT NOT NULL,
    caddy TEXT NOT NULL,
    route_dir TEXT NOT NULL,
    https TEXT NOT NULL
);

CREATE TABLE apps (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    name TEXT NOT NULL UNIQUE,
    node TEXT,
    repo TEXT NOT NULL,
    branch TEXT NOT NULL,
    repo_host_key TEXT,
    dir TEXT,
    pipeline_file TEXT,
    domains TEXT NOT NULL,
    tls TEXT NOT NULL,
    network TEXT,
    forge TEXT,
    poll TEXT,
    env TEXT NOT NULL,
    triggers TEXT NOT NULL,
    strategy TEXT,
    public_badge BIGINT NOT NULL,
    live TEXT,
    last_health TEXT,
    certificates TEXT NOT NULL,
    secrets_changed_at BIGINT,
    first_tip TEXT,
    -- How many rows of `runs` it has. To count them would make listing slower as history grows.
    run_count BIGINT NOT NULL DEFAULT 0
);

-- Keeps a domain from belonging to two apps.
CREATE TABLE domains (
    name TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE
);

CREATE TABLE placements (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    server_id TEXT NOT NULL REFERENCES servers (id),
    blue_ports TEXT NOT NULL,
    observed BIGINT NOT NULL,
    UNIQUE (app_id, server_id)
);
CREATE INDEX placements_by_server ON placements (server_id);

CREATE TABLE secrets (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    sealed TEXT NOT NULL,
    UNIQUE (app_id, kind, name)
);

CREATE TABLE runs (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    kind TEXT NOT NULL,
    state TEXT NOT NULL,
    event TEXT NOT NULL,
    git_ref TEXT,
    commit_sha TEXT,
    commit_message TEXT,
    commit_author TEXT,
    request TEXT NOT NULL,
    release_version BIGINT,
    reason TEXT,
    awaiting_approval BIGINT NOT NULL,
    started_at BIGINT,
    finished_at BIGINT,
    outdated BIGINT NOT NULL,
    untidy BIGINT NOT NULL
);
CREATE INDEX runs_by_app ON runs (app_id, id);
CREATE INDEX runs_by_ref ON runs (app_id, git_ref, outdated, id);
CREATE INDEX runs_by_commit ON runs (app_id, commit_sha);
CREATE INDEX runs_by_state ON runs (state, kind, id);
CREATE INDEX runs_to_tidy ON runs (id) WHERE untidy = 1;

-- Each server's queue. A deployment starts when it is first in the queues of all its servers.
CREATE TABLE turns (
    server_id TEXT NOT NULL REFERENCES servers (id),
    run_id TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    held BIGINT NOT NULL,
    PRIMARY KEY (server_id, run_id)
);
CREATE INDEX turns_by_run ON turns (run_id);
CREATE UNIQUE INDEX one_run_per_server ON turns (server_id) WHERE held = 1;

CREATE TABLE stages (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    run_id TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    position BIGINT NOT NULL,
    undone BIGINT NOT NULL,
    needs TEXT NOT NULL,
    added BIGINT NOT NULL,
    state TEXT NOT NULL,
    reason TEXT,
    started_at BIGINT,
    finished_at BIGINT,
    UNIQUE (run_id, name)
);

-- What a run's stages have decided or begun, as JSON, so that the run can go on after a restart.
CREATE TABLE facts (
    run_id TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    name TEXT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    value TEXT NOT NULL,
    PRIMARY KEY (run_id, name)
);

CREATE TABLE log_chunks (
    run_id TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    last_line BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    lines TEXT NOT NULL,
    PRIMARY KEY (run_id, last_line)
);

CREATE TABLE releases (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    run_id TEXT NOT NULL,
    version BIGINT NOT NULL,
    previous_version BIGINT,
    commit_sha TEXT,
    image TEXT NOT NULL,
    artifact TEXT NOT NULL,
    env TEXT NOT NULL,
    service TEXT NOT NULL,
    notes TEXT,
    UNIQUE (app_id, version)
);
CREATE INDEX releases_by_app ON releases (app_id, id);

CREATE TABLE deliveries (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    guid TEXT,
    event TEXT NOT NULL,
    git_ref TEXT,
    commit_sha TEXT,
    outcome TEXT NOT NULL,
    reason TEXT,
    run_id TEXT
);
CREATE INDEX deliveries_by_app ON deliveries (app_id, id);
CREATE INDEX deliveries_by_guid ON deliveries (app_id, guid);
CREATE INDEX rejected_deliveries ON deliveries (app_id) WHERE outcome = 'rejected';

-- The outbox of messages to forges. A row is deleted once its forge has it.
CREATE TABLE reports (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    run_id TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE,
    lane TEXT NOT NULL,
    target TEXT NOT NULL,
    commit_sha TEXT NOT NULL,
    ref_name TEXT NOT NULL,
    context TEXT NOT NULL,
    state TEXT NOT NULL,
    description TEXT NOT NULL,
    attempts BIGINT NOT NULL,
    not_before BIGINT NOT NULL,
    last_error TEXT
);
CREATE INDEX reports_by_lane ON reports (lane, target, id);
CREATE INDEX reports_by_subject ON reports (app_id, commit_sha, context);

CREATE TABLE grants (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    server_id TEXT NOT NULL REFERENCES servers (id) ON DELETE CASCADE,
    UNIQUE (tenant_id, server_id)
);

CREATE TABLE audit (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    fields TEXT NOT NULL
);
CREATE INDEX audit_by_tenant ON audit (tenant_id, id);

CREATE TABLE counters (
    name TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);

CREATE TABLE events (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    sequence BIGINT NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    run_id TEXT,
    message TEXT NOT NULL
);
CREATE INDEX events_by_tenant ON events (tenant_id, id);
CREATE UNIQUE INDEX events_in_order ON events (tenant_id, sequence);

CREATE TABLE webhooks (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    name TEXT NOT NULL,
    host TEXT NOT NULL,
    format TEXT NOT NULL,
    events TEXT NOT NULL,
    sealed TEXT NOT NULL,
    position BIGINT NOT NULL,
    attempts BIGINT NOT NULL,
    retry_at BIGINT,
    last_error TEXT,
    UNIQUE (tenant_id, name)
);

CREATE TABLE health_results (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    instance TEXT NOT NULL,
    ok BIGINT NOT NULL,
    detail TEXT NOT NULL
);
CREATE INDEX health_results_by_app ON health_results (app_id, id);

CREATE TABLE readings (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    app_id TEXT NOT NULL REFERENCES apps (id) ON DELETE CASCADE,
    millis BIGINT NOT NULL,
    cpu BIGINT NOT NULL,
    memory_bytes BIGINT NOT NULL,
    requests BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    p95_ms BIGINT NOT NULL
);
CREATE INDEX readings_by_app ON readings (app_id, id);
CREATE INDEX readings_by_age ON readings (created_at);

CREATE TABLE disk_readings (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    tenant_id TEXT NOT NULL REFERENCES tenants (id),
    server_id TEXT NOT NULL REFERENCES servers (id) ON DELETE CASCADE,
    free_megabytes BIGINT NOT NULL
);
CREATE INDEX disk_readings_by_server ON disk_readings (server_id, id);

-- The entries in each node's build cache that Cutover's builds made.
CREATE TABLE cache_entries (
    node TEXT NOT NULL,
    id TEXT NOT NULL,
    PRIMARY KEY (node, id)
);

-- The processes that are serving. `expires_at` is by the database's clock.
CREATE TABLE nodes (
    id TEXT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    name TEXT NOT NULL UNIQUE,
    url TEXT NOT NULL,
    place TEXT NOT NULL,
    expires_at BIGINT NOT NULL DEFAULT 0
);

-- What a node has to itself for as long as it is in `nodes`: a run, an app's slots, the workers.
CREATE TABLE leases (
    name TEXT PRIMARY KEY,
    node_id TEXT NOT NULL REFERENCES nodes (id) ON DELETE CASCADE
);

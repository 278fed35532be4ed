//! The table and the columns that store each entity.

use anyhow::Result;
use sqlx::any::AnyRow;

use super::columns::{Column, Value};
use crate::model::*;

/// An entity that is stored as one row of a table.
pub trait Record: Identified + Sized + Send + Sync {
    const TABLE: &'static str;
    /// The columns other than `id`, `created_at` and `updated_at`.
    const COLUMNS: &'static [&'static str];

    fn entity(&self) -> &Entity<Self>;

    fn entity_mut(&mut self) -> &mut Entity<Self>;

    /// The values of the columns, in the order of [`Self::COLUMNS`].
    fn values(&self) -> Vec<Value>;

    fn read(row: &AnyRow) -> Result<Self>;
}

/// The name of a field's column: the one that is given, or else the field's own name.
macro_rules! column_name {
    ($field:ident) => {
        stringify!($field)
    };
    ($field:ident $column:ident) => {
        stringify!($column)
    };
}

/// Implements [`Record`] for each type. A field that is not listed does not compile.
///
/// A column has its field's name, unless the field is listed as `field as column`. The fields of a
/// struct named after `with` are columns of the same row.
macro_rules! records {
    ($(
        $type:ident in $table:ident { $($field:ident $(as $column:ident)?),+ $(,)? }
        $(with $part:ident: $part_type:ident { $($part_field:ident),+ $(,)? })?
    ;)+) => {$(
        impl Record for $type {
            const TABLE: &'static str = stringify!($table);
            const COLUMNS: &'static [&'static str] =
                &[$(column_name!($field $($column)?)),+ $($(, stringify!($part_field))+)?];

            fn entity(&self) -> &Entity<Self> {
                &self.entity
            }

            fn entity_mut(&mut self) -> &mut Entity<Self> {
                &mut self.entity
            }

            fn values(&self) -> Vec<Value> {
                vec![$(self.$field.value()),+ $($(, self.$part.$part_field.value())+)?]
            }

            fn read(row: &AnyRow) -> Result<Self> {
                let entity = Entity {
                    id: Column::required(row, "id")?,
                    created_at: Column::required(row, "created_at")?,
                    updated_at: Column::required(row, "updated_at")?,
                };
                Ok(Self {
                    entity,
                    $($field: Column::required(row, column_name!($field $($column)?))?,)+
                    $($part: $part_type {
                        $($part_field: Column::required(row, stringify!($part_field))?,)+
                    },)?
                })
            }
        }
    )+};
}

records! {
    Node in nodes { name, url, data_dir_id as place };
    Tenant in tenants { name, allow_private };
    Grant in grants { tenant_id, server_id };
    AuditEntry in audit { tenant_id, actor, action, fields };
    Event in events { tenant_id, sequence, kind, subject, run_id, message };
    Webhook in webhooks {
        tenant_id, name, host, format, events, ciphertext as sealed, position, attempts, retry_at,
        last_error,
    };
    HealthResult in health_results { tenant_id, app_id, instance, ok, detail };
    MetricSample in readings {
        tenant_id, app_id, millis, cpu, memory_bytes, requests, errors, p95_ms,
    };
    DiskSample in disk_readings { tenant_id, server_id, free_megabytes };
    Token in tokens { tenant_id, name, role, expires_at, hash };
    Session in sessions { token_id };
    Server in servers {
        tenant_id, name, node, swarm, ssh, host_key, identity, http_port, https_port, first_port,
        caddy, route_dir, https,
    };
    App in apps {
        tenant_id, name, node, repo, branch, repo_host_key, dir, pipeline_file, domains, tls,
        network, forge, poll, strategy, public_badge, first_tip,
    } with state: AppState { env, triggers, live, last_health, certificates, secrets_changed_at };
    Placement in placements { tenant_id, app_id, server_id, blue_ports, logs_requests as observed };
    Secret in secrets { tenant_id, app_id, kind, name, ciphertext as sealed };
    Run in runs {
        tenant_id, app_id, kind, state, event, git_ref, commit_sha, commit_message, commit_author,
        request, release_version, reason, awaiting_approval, started_at, finished_at, outdated,
        needs_cleanup as untidy,
    };
    StageRecord in stages {
        tenant_id, run_id, name, position, needs, added, state, undone, reason, started_at,
        finished_at,
    };
    Release in releases {
        tenant_id, app_id, run_id, version, previous_version, commit_sha, image, artifact, env,
        service, notes,
    };
    Delivery in deliveries {
        tenant_id, app_id, guid, event, git_ref, commit_sha, outcome, reason, run_id,
    };
    Report in reports {
        tenant_id, app_id, run_id, rate_limit_key as lane, target, commit_sha, ref_name, context,
        state, description, attempts, not_before, last_error,
    };
}

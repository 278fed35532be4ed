//! How each type of the model is stored in a TEXT or BIGINT column.

use anyhow::{Context, Result, anyhow};
use sqlx::Row;
use sqlx::any::AnyRow;

use crate::model::*;

/// A query's argument. Even a NULL has a type, because PostgreSQL requires one.
#[derive(Clone)]
pub enum Value {
    Text(Option<String>),
    Integer(Option<i64>),
}

/// A type that is stored in one column.
pub trait Column: Sized {
    const NULL: Value;

    fn value(&self) -> Value;

    fn read(row: &AnyRow, name: &str) -> Result<Option<Self>>;

    fn required(row: &AnyRow, name: &str) -> Result<Self> {
        Self::read(row, name)?.with_context(|| format!("the column {name} is NULL"))
    }
}

pub fn text(text: &str) -> Value {
    owned_text(text.into())
}

fn owned_text(text: String) -> Value {
    // PostgreSQL rejects NUL, which a commit message or a program's output can contain.
    Value::Text(Some(if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }))
}

impl<T: Column> Column for Option<T> {
    const NULL: Value = T::NULL;

    fn value(&self) -> Value {
        self.as_ref().map_or(T::NULL, T::value)
    }

    fn read(row: &AnyRow, name: &str) -> Result<Option<Self>> {
        T::read(row, name).map(Some)
    }
}

/// Implements [`Column`] for each type, given its column's type and the conversion each way.
macro_rules! columns {
    (
        $variant:ident($raw:ty), $to:expr, $from:expr,
        $($([$($generics:tt)+])? for $type:ty),+ $(,)?
    ) => {$(
        impl $(<$($generics)+>)? Column for $type {
            const NULL: Value = Value::$variant(None);

            fn value(&self) -> Value {
                let to: fn(&Self) -> Value = $to;
                to(self)
            }

            fn read(row: &AnyRow, name: &str) -> Result<Option<Self>> {
                let from: fn($raw) -> Result<Self> = $from;
                let raw: Option<$raw> = row.try_get(name)?;
                raw.map(from).transpose().with_context(|| format!("cannot read the column {name}"))
            }
        }
    )+};
}

columns!(
    Text(String),
    |value| owned_text(value.to_string()),
    |raw| raw.parse().map_err(|error| anyhow!("{error}")),
    [T: Identified] for Id<T>,
    for String,
    for CommitSha,
    for DeliveryOutcome,
    for Trigger,
    for Period,
    for ReportState,
    for ReportTarget,
    for RunKind,
    for RunState,
    for SecretKind,
    for SshLogin,
    for Role,
    for WebhookFormat,
    for StageState,
    for Tls,
);

columns!(
    Text(String),
    |value| Value::Text(serde_json::to_string(value).ok()),
    |raw| Ok(serde_json::from_str(&raw)?),
    for AppHealth,
    for Artifact,
    for Https,
    for Patterns,
    for Vec<Certificate>,
    for Caddy,
    for ForgeLink,
    for Live,
    for RunRequest,
    for Vec<u16>,
    for Service,
    for Swarm,
    for Triggers,
    for Variables,
    for Vec<LogLine>,
    for Vec<String>,
);

columns!(
    Integer(i64),
    |&number| Value::Integer(i128::from(number).try_into().ok()),
    |raw| Ok(raw.try_into()?),
    for u16,
    for u32,
    for u64,
);

columns!(Integer(i64), |&flag| Value::Integer(Some(flag.into())), |raw| Ok(raw != 0), for bool);

columns!(
    Integer(i64),
    |time| Value::Integer(Some(time.0)),
    |raw| Ok(Timestamp(raw)),
    for Timestamp,
);

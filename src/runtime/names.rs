//! How processes and tasks are identified. Containers, units and services are named after these.

use std::fmt;
use std::str::FromStr;

use crate::model::{App, Seat, Slot, names};

/// Identifies a long-running process among those of one app on one server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ProcessName {
    /// A replica of a release's web process or of one of its workers, in a slot.
    Replica(Seat),
    /// A process outside the slots, which rollouts leave alone. It is written as `KIND.NAME`.
    Standalone { kind: String, name: String },
}

impl ProcessName {
    /// The kind of every [`Self::Replica`].
    pub const REPLICA_KIND: &str = "replica";

    /// Names a process outside the slots. Both parts must be valid as the name of a worker, and
    /// `kind` cannot be that of replicas or the name of a slot.
    pub fn standalone(kind: &str, name: &str) -> Result<Self, String> {
        names::word(kind)?;
        names::word(name)?;
        if kind == Self::REPLICA_KIND || kind.parse::<Slot>().is_ok() {
            return Err(format!("`{kind}` is reserved: give the kind of process another name"));
        }
        Ok(Self::Standalone { kind: kind.into(), name: name.into() })
    }

    /// The name of the kind of process that this is.
    pub fn kind(&self) -> &str {
        match self {
            Self::Replica(_) => Self::REPLICA_KIND,
            Self::Standalone { kind, .. } => kind,
        }
    }

    /// The replica's place in its slot, or `None` for a standalone process.
    pub fn seat(&self) -> Option<&Seat> {
        match self {
            Self::Replica(seat) => Some(seat),
            Self::Standalone { .. } => None,
        }
    }
}

impl From<&Seat> for ProcessName {
    fn from(seat: &Seat) -> Self {
        Self::Replica(seat.clone())
    }
}

impl fmt::Display for ProcessName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replica(seat) => write!(f, "{seat}"),
            Self::Standalone { kind, name } => write!(f, "{kind}.{name}"),
        }
    }
}

impl FromStr for ProcessName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Ok(seat) = text.parse() {
            return Ok(Self::Replica(seat));
        }
        match text.split_once('.') {
            Some((kind, name)) => Self::standalone(kind, name),
            None => Err(format!("`{text}` is not the name of a process")),
        }
    }
}

/// One process of an app, as it is addressed on a server.
#[derive(Clone)]
pub struct Instance<'a> {
    pub app: &'a App,
    pub name: ProcessName,
    /// The port by which the app's route refers to the instance. Only a web replica has one.
    pub port: Option<u16>,
}

/// Identifies a one-off task on a server, across all apps. It is written as `KIND-KEY`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TaskId {
    /// The name of the kind of task, such as `migrate`.
    pub kind: &'static str,
    /// Letters, digits, `-` and `_` that no other task of the kind has, such as the id of a run.
    pub key: String,
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.kind, self.key)
    }
}

/// The value of the label `cutover.owner`, which marks an app's processes on one server. It
/// includes the server's name because several servers can share one Docker daemon.
pub fn owner_label(app: &App, server: &str) -> String {
    format!("{}-{server}", app.unique_name())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_read_back_as_the_same_kind_of_process() {
        for (text, kind) in [("blue", "replica"), ("green.jobs.2", "replica"), ("db.blue", "db")] {
            let name: ProcessName = text.parse().unwrap();
            assert_eq!((name.to_string().as_str(), name.kind()), (text, kind));
        }
    }

    #[test]
    fn other_files_and_labels_are_not_taken_for_processes() {
        for text in ["migrate", "dump-run_1", "*", "db.", "db.a.b", "db.a/b", "replica.main"] {
            assert!(text.parse::<ProcessName>().is_err(), "{text}");
        }
        assert!(ProcessName::standalone("blue", "main").is_err());
    }
}

//! An interface as lines of `subject | property`.
//!
//! A property that starts with `requires` is asked of the user: it may go, but a released subject
//! must not gain one. Any other is a promise: it must stay, and more may come.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

/// Followed by a flag. That a released flag cannot be given with a new one breaks nothing.
pub const EXCLUDES: &str = "requires the absence of ";

#[derive(Default)]
pub struct Listing(BTreeMap<String, BTreeSet<String>>);

fn is_requirement(property: &str) -> bool {
    property.starts_with("requires ")
}

impl Listing {
    pub fn parse(text: &str) -> Self {
        let mut listing = Self::default();
        for line in text.lines() {
            let (subject, property) = line.split_once(" | ").unwrap();
            listing.add(subject, property);
        }
        assert!(!listing.0.is_empty(), "the recording is empty");
        listing
    }

    pub fn add(&mut self, subject: &str, property: impl Into<String>) {
        self.0.entry(subject.into()).or_default().insert(property.into());
    }

    pub fn has(&self, subject: &str) -> bool {
        self.0.contains_key(subject)
    }

    /// Each way in which `today` fails a user of this one.
    pub fn breaks(&self, today: &Self) -> Vec<String> {
        let mut found = Vec::new();
        for (subject, released) in &self.0 {
            let Some(current) = today.0.get(subject) else {
                if !released.iter().all(|property| is_requirement(property)) {
                    found.push(format!("{subject}: removed"));
                }
                continue;
            };
            for lost in released.difference(current).filter(|lost| !is_requirement(lost)) {
                found.push(format!("{subject}: no longer {lost}"));
            }
            for gained in current.difference(released).filter(|gained| is_requirement(gained)) {
                let command = subject.rsplit_once(' ').map_or("", |(command, _)| command);
                let is_released =
                    |flag| self.has(&format!("{command} {flag}")) || self.has(&format!("* {flag}"));
                if gained.strip_prefix(EXCLUDES).is_none_or(is_released) {
                    found.push(format!("{subject}: now {gained}"));
                }
            }
        }
        found
    }
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (subject, properties) in &self.0 {
            for property in properties {
                writeln!(f, "{subject} | {property}")?;
            }
        }
        Ok(())
    }
}

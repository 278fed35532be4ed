//! `${NAME}`, `$NAME` and `$(…)` in a value: filled in, or kept with a warning.

use super::quoting::Value;
use super::{Format, Reader};
use crate::model::{names, text};

/// How deep one default can stand inside another, as in `${A:-${B:-c}}`.
const DEEPEST: usize = 8;

/// The variable's name that `text` starts with, which may be empty.
fn leading_name(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    if names::is_shell_variable(&text[..end]) { &text[..end] } else { "" }
}

/// What stands between the `{` that `text` starts after and its `}`.
fn braced(text: &str) -> Option<&str> {
    let mut depth = 1;
    for (at, brace) in text.match_indices(['{', '}']) {
        depth += if brace == "{" { 1 } else { -1 };
        if depth == 0 {
            return Some(&text[..at]);
        }
    }
    None
}

impl Reader<'_> {
    /// The text of the variable `name`.
    pub(super) fn resolve(&mut self, name: &str, value: &Value) -> Result<String, String> {
        self.resolve_at(name, value, 0)
    }

    fn resolve_at(&mut self, name: &str, value: &Value, depth: usize) -> Result<String, String> {
        let mut resolved = String::new();
        let mut done = 0;
        for &at in &value.dollars {
            if at >= done {
                let (replacement, length) = self.reference(name, &value.text[at + 1..], depth)?;
                resolved = resolved + &value.text[done..at] + &replacement;
                done = at + 1 + length;
                if resolved.len() > names::LONGEST_VALUE {
                    break;
                }
            }
        }
        Ok(resolved + &value.text[done..])
    }

    /// What stands for a `$` with `after` behind it, and how much of `after` it stands for too.
    fn reference(
        &mut self,
        name: &str,
        after: &str,
        depth: usize,
    ) -> Result<(String, usize), String> {
        const KEPT: &str = "which is kept as it is written";
        let is_compose = self.format == Format::Compose;
        let other = leading_name(after.strip_prefix('{').unwrap_or(after));
        if after.starts_with('$') {
            if is_compose {
                return Ok(("$".into(), 1));
            }
            self.doubt(&format!(
                "{name} has $$, {KEPT}. To read it as one $, add --format compose"
            ));
            return Ok(("$$".into(), 1));
        } else if after.starts_with('(') {
            self.warn(&format!(
                "{name} has $(…), {KEPT}: no command is run. Put its output in the file"
            ));
        } else if let Some(inner) = after.strip_prefix('{') {
            if self.options.expand {
                let inner =
                    braced(inner).ok_or(format!("{name} opens a ${{ that is never closed"))?;
                return Ok((self.fill(name, inner, depth)?, inner.len() + 2));
            }
            let is_plain =
                !other.is_empty() && inner[other.len()..].starts_with(['}', ':', '-', '?', '+']);
            let shown = if is_plain { other } else { "…" };
            self.warn(&format!(
                "{name} has ${{{shown}}}, {KEPT}. To fill it in, add --expand; to keep it, use single quotes"
            ));
        } else if !other.is_empty() {
            if self.options.expand && (is_compose || self.format == Format::Shell) {
                return Ok((self.fill(name, other, depth)?, other.len()));
            }
            let is_shown = !self.options.secret || self.look_up(other).is_some();
            let shown = if is_shown { text::shorten(other, 60) } else { "…".into() };
            self.warn(&format!(
                "{name} has ${shown}, {KEPT}. To fill it in, write ${{{shown}}} and add --expand; to keep it, use single quotes"
            ));
        }
        Ok(("$".into(), 0))
    }

    fn look_up(&self, name: &str) -> Option<&String> {
        self.import.variables.get(name).or(self.options.environment.get(name))
    }

    /// The value of `${inner}`.
    fn fill(&mut self, name: &str, inner: &str, depth: usize) -> Result<String, String> {
        let unknown = || {
            format!(
                "{name} has a ${{…}} that cannot be filled in: write ${{NAME}} or ${{NAME:-default}}, or use single quotes to keep it"
            )
        };
        let other = leading_name(inner);
        if other.is_empty() || depth == DEEPEST {
            return Err(unknown());
        }
        let modifier = &inner[other.len()..];
        // With a colon, an empty value counts as none.
        let found =
            self.look_up(other).filter(|found| !found.is_empty() || !modifier.starts_with(':'));
        let operation = modifier.strip_prefix(':').unwrap_or(modifier);
        match (operation.chars().next(), found.cloned()) {
            (None, _) if !modifier.is_empty() => Err(unknown()),
            (None | Some('-' | '?'), Some(found)) => Ok(found),
            (Some('-'), None) | (Some('+'), Some(_)) => {
                self.resolve_at(name, &Value::open(&operation[1..]), depth + 1)
            }
            (Some('+'), None) => Ok(String::new()),
            (None | Some('?'), None) => {
                let shown = if self.options.secret && other.contains(char::is_lowercase) {
                    "…"
                } else {
                    other
                };
                Err(format!(
                    "{name} needs ${{{shown}}}, which is set neither above this line nor in the environment"
                ))
            }
            _ => Err(unknown()),
        }
    }
}

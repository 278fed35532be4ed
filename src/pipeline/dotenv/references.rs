//! Handles `${NAME}`, `$NAME` and `$(…)` in a value. Each is expanded, or kept with a warning.

use super::quoting::Value;
use super::{Format, Reader};
use crate::model::{names, text};

/// How deeply defaults can be nested, as in `${A:-${B:-c}}`.
const MAX_DEPTH: usize = 8;

const KEPT: &str = "which is kept as it is written";

/// The variable name at the start of `text`, or an empty string if there is none.
fn leading_name(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    if names::is_shell_variable(&text[..end]) { &text[..end] } else { "" }
}

/// The text up to the matching `}`, where `text` starts just after a `{`.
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
    /// Returns the final text of the variable `name`, with its references expanded or kept.
    pub(super) fn resolve(&mut self, name: &str, value: &Value) -> Result<String, String> {
        self.resolve_at(name, value, 0)
    }

    fn resolve_at(&mut self, name: &str, value: &Value, depth: usize) -> Result<String, String> {
        let mut resolved = String::new();
        let mut consumed = 0;
        for &at in &value.dollars {
            if at >= consumed {
                let (replacement, length) = self.reference(name, &value.text[at + 1..], depth)?;
                resolved = resolved + &value.text[consumed..at] + &replacement;
                consumed = at + 1 + length;
                if resolved.len() > names::MAX_VALUE_BYTES {
                    break;
                }
            }
        }
        Ok(resolved + &value.text[consumed..])
    }

    /// Handles one `$` in the value of `name`, where `after` is the text that follows it. Returns
    /// the replacement for the `$`, and how many bytes of `after` it also replaces.
    fn reference(
        &mut self,
        name: &str,
        after: &str,
        depth: usize,
    ) -> Result<(String, usize), String> {
        if after.starts_with('$') {
            if self.format == Format::Compose {
                return Ok(("$".into(), 1));
            }
            self.warn_if_ambiguous(&format!(
                "{name} has $$, {KEPT}. To read it as one $, add --format compose"
            ));
            return Ok(("$$".into(), 1));
        }
        let referenced = leading_name(after);
        if after.starts_with('(') {
            self.warn(&format!(
                "{name} has $(…), {KEPT}: no command is run. Put its output in the file"
            ));
        } else if let Some(inner) = after.strip_prefix('{') {
            if self.options.expand {
                let inner =
                    braced(inner).ok_or(format!("{name} opens a ${{ that is never closed"))?;
                return Ok((self.expand(name, inner, depth)?, inner.len() + 2));
            }
            self.warn_braced_is_kept(name, inner);
        } else if !referenced.is_empty() {
            if self.options.expand && matches!(self.format, Format::Compose | Format::Shell) {
                return Ok((self.expand(name, referenced, depth)?, referenced.len()));
            }
            self.warn_unbraced_is_kept(name, referenced);
        }
        Ok(("$".into(), 0))
    }

    /// Warns that a `${…}` is not expanded. `inner` is the text after the `{`.
    fn warn_braced_is_kept(&mut self, name: &str, inner: &str) {
        let referenced = leading_name(inner);
        let is_reference = !referenced.is_empty()
            && inner[referenced.len()..].starts_with(['}', ':', '-', '?', '+']);
        let shown = if is_reference { referenced } else { "…" };
        self.warn(&format!(
            "{name} has ${{{shown}}}, {KEPT}. To expand it, add --expand; to keep it, use single \
             quotes"
        ));
    }

    /// Warns that a `$NAME` is not expanded. In a secret, the `referenced` name is shown only if it
    /// is a known variable.
    fn warn_unbraced_is_kept(&mut self, name: &str, referenced: &str) {
        let is_shown = !self.options.secret || self.look_up(referenced).is_some();
        let shown = if is_shown { text::shorten(referenced, 60) } else { "…".into() };
        self.warn(&format!(
            "{name} has ${shown}, {KEPT}. To expand it, write ${{{shown}}} and add --expand; to \
             keep it, use single quotes"
        ));
    }

    fn look_up(&self, name: &str) -> Option<&String> {
        self.import.variables.get(name).or(self.options.environment.get(name))
    }

    /// Expands `${inner}` in the value of `name`.
    fn expand(&mut self, name: &str, inner: &str, depth: usize) -> Result<String, String> {
        let unsupported = || {
            format!(
                "{name} has a ${{…}} that cannot be expanded: write ${{NAME}} or \
                 ${{NAME:-default}}, or use single quotes to keep it"
            )
        };
        let referenced = leading_name(inner);
        if referenced.is_empty() || depth == MAX_DEPTH {
            return Err(unsupported());
        }
        let modifier = &inner[referenced.len()..];
        // With a colon, an empty value counts as unset.
        let found = self
            .look_up(referenced)
            .filter(|found| !found.is_empty() || !modifier.starts_with(':'));
        let operation = modifier.strip_prefix(':').unwrap_or(modifier);
        match (operation.chars().next(), found.cloned()) {
            (None, _) if !modifier.is_empty() => Err(unsupported()),
            (None | Some('-' | '?'), Some(found)) => Ok(found),
            (Some('-'), None) | (Some('+'), Some(_)) => {
                self.resolve_at(name, &Value::expandable(&operation[1..]), depth + 1)
            }
            (Some('+'), None) => Ok(String::new()),
            (None | Some('?'), None) => {
                let shown = if self.options.secret && referenced.contains(char::is_lowercase) {
                    "…"
                } else {
                    referenced
                };
                Err(format!(
                    "{name} needs ${{{shown}}}, which is set neither above this line nor in the \
                     environment"
                ))
            }
            _ => Err(unsupported()),
        }
    }
}
